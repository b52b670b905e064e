-- Creates the allocator unless the name is taken. Replies with the uid and spec that stand.

local uid, spec, limits = ARGV[1], ARGV[2], ARGV[3]
local timing, zone, is_second_format, learns = ARGV[7], ARGV[8], ARGV[9] == '1', ARGV[10] == '1'
if redis.call('EXISTS', META, unpack(KEYS, FIRST_LEDGER_KEY, LAST_LEDGER_KEY[SECOND_FORMAT])) > 0 then
  open()
  write_nothing_new()
else
  local allocator = {format = FIRST_FORMAT, resources = #limits / AMOUNT_BYTES}
  will_call('UNLINK', 'SET', 'APPEND', 'STRLEN', 'HMGET', 'HGET', 'TIME', 'GET', 'GETRANGE')
  if is_second_format then will_call('ZADD') end
  redis.call('HSET', META, 'format', FIRST_FORMAT, 'uid', uid, 'revision', uid, 'spec', spec,
    'resources', allocator.resources, 'version', 0, 'ticket', 0, 'period', 1, 'generation', 0,
    'window_start', ARGV[4], 'window_seconds', ARGV[5], 'retention_seconds', ARGV[6])
  redis.call('UNLINK', POLICY, STAGING, JOBS, SURVEY, KEPT, REFIT, REFIT_STAGING)
  clear_period(allocator, 0, limits)
  clear_period(allocator, 1, limits)
  if is_second_format then
    take_second_format(allocator)
    redis.call('HSET', META, 'timing', timing, 'zone', zone)
    allocator = open()
  end
  if learns then start_learning(allocator) end
end
return redis.call('HMGET', META, 'uid', 'spec')
