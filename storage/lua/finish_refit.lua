-- Ends a refit: records what it found and when the next is due, and puts its policy live if it made one.

local revision, lease = ARGV[1], ARGV[2]
local period, refits, due, findings = ARGV[3], ARGV[4], ARGV[5], ARGV[6]
local eras, fields, report, horizon = ARGV[7], tonumber(ARGV[8]), ARGV[9], ARGV[10]
local OWN_FIELDS = 1 -- the staging key's `id`
local allocator = open_refit(revision, lease)
if fields and redis.call('HLEN', REFIT_STAGING) ~= fields + OWN_FIELDS then refuse('upload_lost') end

will_call('HDEL', 'UNLINK', 'RENAME', 'PERSIST')
redis.call('HSET', META, 'opened', period, 'refits', refits, 'due', due, 'findings', findings, 'eras', eras)
redis.call('HDEL', META, 'lease', 'busy_until', 'failures')
if fields then
  if not allocator.refit_id then redis.call('HSET', META, 'trained_version', allocator.version) end
  redis.call('HSET', META, 'revision', lease, 'refit_id', lease, 'refit_report', report,
    'learned_horizon', horizon, 'version', allocator.version + 1)
  redis.call('UNLINK', REFIT)
  redis.call('RENAME', REFIT_STAGING, REFIT)
  redis.call('PERSIST', REFIT)
end
