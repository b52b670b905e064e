-- Puts the staged policy live, and ends the job or survey that made it. Replies with its version.

local allocator = open_incarnation(ARGV[1])
local policy_id, ticket, fields, report = ARGV[2], ARGV[3], tonumber(ARGV[4]), ARGV[5]
local is_translated, last_sample_time = ARGV[6] == '1', tonumber(ARGV[7])
local live_id, live_ticket = unpack(redis.call('HMGET', META, 'policy_id', 'ticket'))
local staged_id = redis.call('HGET', STAGING, 'id')
local OWN_FIELDS = 2 -- the staging key's `id` and `ticket`
if live_id == policy_id then
  write_nothing_new()
  return allocator.refit_id and tonumber(redis.call('HGET', META, 'trained_version')) or allocator.version
end
if tonumber(live_ticket) >= tonumber(ticket) or staged_id and staged_id ~= policy_id then
  refuse('superseded')
end
if redis.call('HLEN', STAGING) ~= fields + OWN_FIELDS then refuse('upload_lost') end

local version = allocator.version + 1
will_call('UNLINK', 'RENAME', 'PERSIST', 'HEXISTS', 'HDEL', 'GETRANGE')
if is_translated then take_second_format(allocator) end
if last_sample_time and not allocator.is_set then
  allocator.now = last_sample_time
  store_time(allocator)
end
redis.call('HSET', META, 'revision', policy_id, 'policy_id', policy_id, 'ticket', ticket, 'version', version,
  'report', report, 'trained_period', digits(allocator.period))
drop_refit()
if allocator.learns then
  redis.call('HSET', META, 'opened', digits(allocator.period))
  refit_soon(allocator)
end
redis.call('UNLINK', POLICY)
redis.call('RENAME', STAGING, POLICY)
redis.call('PERSIST', POLICY)
if redis.call('HEXISTS', JOBS, policy_id) == 1 then
  redis.call('HSET', JOBS, policy_id, cmsgpack.pack({allocator.wall, 'done', version, report}))
end
local survey_id, samples = unpack(redis.call('HMGET', SURVEY, 'id', 'samples'))
if survey_id == policy_id then
  redis.call('UNLINK', SURVEY)
  redis.call('HSET', SURVEY, 'id', policy_id, 'samples', samples, 'step', samples, 'published', 1)
end
return version
