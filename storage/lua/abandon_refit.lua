-- Gives up a lease. No refit starts for the given time, and the old policy goes on serving.

local allocator = open()
local lease, failures, pause_seconds = ARGV[1], ARGV[2], tonumber(ARGV[3])
if redis.call('HGET', META, 'lease') ~= lease then return end
will_call('HSET', 'HDEL')
redis.call('UNLINK', REFIT_STAGING)
redis.call('HDEL', META, 'lease')
redis.call('HSET', META, 'failures', failures, 'busy_until', allocator.wall + pause_seconds)
