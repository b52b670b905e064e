-- An allocator's pulse, and what its refits have found.

look(args.revision)
accounts.expected_uses = 0
if ledger.tidy(0) then return '' end
local learning = open_learning()
local pulse = pulse_of(learning, {decode(COUNTERS, read_counters(allocator.period))})
local rest = redis.call('HMGET', META, 'lease', 'refits', 'failures', 'findings', 'since_period',
  'since_requests')
return {pulse, redis.call('ZCARD', Keys.kept), learning.kept_bytes, unpack(rest)}
