-- Gives up a lease. No refit starts for the given time, and the old policy goes on serving.

open()
if redis.call('HGET', META, 'lease') ~= args.lease then return end
will_call('HSET', 'HDEL')
redis.call('UNLINK', Keys.refit_staging)
redis.call('HDEL', META, 'lease')
redis.call('HSET', META, 'failures', args.failures, 'busy_until', allocator.wall + args.pause_seconds)
