-- Puts the staged policy live, and ends the job or survey that made it. Replies with its version.

open_incarnation(args.uid)
local live_id, live_ticket = unpack(redis.call('HMGET', META, 'policy_id', 'ticket'))
local staged_id = redis.call('HGET', Keys.staging, 'id')
local OWN_FIELDS = 2 -- the staging key's `id` and `ticket`
if live_id == args.policy_id then
  write_nothing_new()
  return allocator.refit_id and tonumber(redis.call('HGET', META, 'trained_version')) or allocator.version
end
if tonumber(live_ticket) >= tonumber(args.ticket) or staged_id and staged_id ~= args.policy_id then
  refuse('superseded')
end
if redis.call('HLEN', Keys.staging) ~= args.fields + OWN_FIELDS then refuse('upload_lost') end

local version = allocator.version + 1
will_call('UNLINK', 'RENAME', 'PERSIST', 'HEXISTS', 'HDEL', 'GETRANGE')
if args.last_sample_time and not clock.is_set then
  clock.now, allocator.is_changed = args.last_sample_time, true
  spans.save()
end
redis.call('HSET', META, 'revision', args.policy_id, 'policy_id', args.policy_id, 'ticket', args.ticket,
  'version', version, 'report', args.report, 'trained_period', digits(allocator.period))
drop_refit()
if allocator.learns then
  redis.call('HSET', META, 'opened', digits(allocator.period))
  refit_soon()
end
redis.call('UNLINK', Keys.policy)
redis.call('RENAME', Keys.staging, Keys.policy)
redis.call('PERSIST', Keys.policy)
if redis.call('HEXISTS', Keys.jobs, args.policy_id) == 1 then
  redis.call('HSET', Keys.jobs, args.policy_id, cmsgpack.pack({allocator.wall, 'done', version, args.report}))
end
local survey_id, samples = unpack(redis.call('HMGET', Keys.survey, 'id', 'samples'))
if survey_id == args.policy_id then
  redis.call('UNLINK', Keys.survey)
  redis.call('HSET', Keys.survey, 'id', args.policy_id, 'samples', samples, 'step', samples, 'published', 1)
end
return version
