-- Replaces the spec and the current period's limits. Resources may have been appended; spend is kept.

local revision, new_revision, spec, limits = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local learns, sets_horizon = ARGV[5] == '1', ARGV[6] == '1'
local allocator = open_revision(revision)
local resources = #limits / AMOUNT_BYTES

will_call('SET', 'APPEND', 'GETRANGE', 'HDEL', 'HEXISTS', 'UNLINK')
redis.call('HSET', META, 'revision', new_revision, 'spec', spec, 'resources', resources)
redis.call('SET', limits_key(allocator.period), limits)
redis.call('APPEND', limits_key(allocator.period - 1), string.sub(limits, allocator.resources * AMOUNT_BYTES + 1))
grow_used(0, resources)
grow_used(1, resources)
if sets_horizon then redis.call('HDEL', META, 'learned_horizon') end
if learns and not allocator.learns then start_learning(allocator) end
if learns then refit_soon(allocator) end
if allocator.learns and not learns then stop_learning(allocator) end
