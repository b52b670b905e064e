-- Creates the allocator unless the name is taken. Replies with the uid and spec that stand.

if redis.call('EXISTS', META, unpack(KEYS, FIRST_LEDGER_KEY, LAST_LEDGER_KEY[FORMAT])) > 0 then
  look()
  write_nothing_new()
  return redis.call('HMGET', META, 'uid', 'spec')
end

will_call('UNLINK', 'SET', 'STRLEN', 'HMGET', 'HGET', 'HDEL', 'TIME', 'GET', 'GETRANGE', 'ZADD')
redis.call('HSET', META, 'format', FORMAT, 'uid', args.uid, 'revision', args.uid, 'spec', args.spec,
  'resources', #args.limits / AMOUNT_BYTES, 'version', 0, 'ticket', 0, 'clock', args.clock,
  'window_start', args.window_start or '', 'window_seconds', args.window_seconds or '',
  'retention_seconds', args.retention_seconds or '', 'journal_entries', args.journal_entries or '',
  'zone_version', args.zone_version, 'offsets', args.offsets, 'hour_offsets', args.hour_offsets)
redis.call('UNLINK', unpack(KEYS, 2))
for side = 0, 1 do
  redis.call('SET', limits_key(side), args.limits)
  redis.call('SET', used_key(side), string.rep('\0', COUNTERS_BYTES + #args.limits))
end
redis.call('ZADD', Keys.agenda, 0, PLACEHOLDER)
for key = FIRST_LEDGER_KEY + 4, LAST_LEDGER_KEY[FORMAT] do
  if KEYS[key] ~= Keys.agenda then redis.call('HSET', KEYS[key], PLACEHOLDER, '') end
end
open()
if args.learns then start_learning() end
return {args.uid, args.spec}
