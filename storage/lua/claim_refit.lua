-- Takes or renews the lease on an allocator's refits. A new lease needs the same count of refits that its
-- worker saw when it found one due, so that no refit runs twice.

open(args.revision)
local holder, busy_until, refits = unpack(redis.call('HMGET', META, 'lease', 'busy_until', 'refits'))
if not allocator.learns or (tonumber(refits) or 0) ~= args.refits_seen then refuse('lease_lost') end
if holder ~= args.lease and (tonumber(busy_until) or 0) > allocator.wall then refuse('lease_lost') end

will_call('UNLINK')
redis.call('HSET', META, 'lease', args.lease, 'busy_until', allocator.wall + args.lease_seconds)
if holder ~= args.lease then redis.call('UNLINK', Keys.refit_staging) end
