-- An allocator's pulse, and what its refits have found.

local allocator = read_ledger(ARGV[1], 0)
local learning = open_learning(allocator)
local pulse = pulse_of(allocator, learning, {decode(COUNTERS, read_counters(allocator, allocator.period))})
local rest = redis.call('HMGET', META, 'lease', 'refits', 'failures', 'findings', 'since_period',
  'since_requests')
return {pulse, redis.call('ZCARD', KEPT), learning.kept_bytes, unpack(rest)}
