-- Creates the allocator unless the name is taken. Replies with the uid and spec that stand.

local uid, spec, limits = ARGV[1], ARGV[2], ARGV[3]
local format, learns = ARGV[7], ARGV[8] == '1'
if redis.call('EXISTS', META, unpack(KEYS, FIRST_LEDGER_KEY, LAST_LEDGER_KEY)) > 0 then
  open()
  write_nothing_new()
else
  local resources = #limits / AMOUNT_BYTES
  will_call('UNLINK', 'SET', 'APPEND', 'STRLEN', 'HMGET', 'TIME', 'GET', 'GETRANGE')
  redis.call('HSET', META, 'format', format, 'uid', uid, 'revision', uid, 'spec', spec, 'resources', resources,
    'version', 0, 'ticket', 0, 'period', 1, 'generation', 0,
    'window_start', ARGV[4], 'window_seconds', ARGV[5], 'retention_seconds', ARGV[6])
  redis.call('UNLINK', POLICY, STAGING, JOBS, SURVEY, KEPT, REFIT, REFIT_STAGING)
  clear_period(0, resources, limits)
  clear_period(1, resources, limits)
  if learns then start_learning(open()) end
end
return redis.call('HMGET', META, 'uid', 'spec')
