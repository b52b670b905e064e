-- An allocator's pulse, and what its refits have found.

local allocator = open_revision(ARGV[1])
local learning = open_learning(allocator)
local pulse = pulse_of(allocator, learning, {decode(COUNTERS, read_counters(allocator.period))})
local rest = redis.call('HMGET', META, 'lease', 'refits', 'failures', 'findings', 'since_period', 'since_requests')
return {pulse, redis.call('ZCARD', KEPT), learning.kept_bytes, unpack(rest)}
