-- Takes or renews the lease on an allocator's refits. A new lease needs the same count of refits that its
-- worker saw when it found one due, so that no refit runs twice.

local allocator = open(ARGV[1])
local lease, refits_seen, lease_seconds = ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local holder, busy_until, refits = unpack(redis.call('HMGET', META, 'lease', 'busy_until', 'refits'))
if not allocator.learns or (tonumber(refits) or 0) ~= refits_seen then refuse('lease_lost') end
if holder ~= lease and (tonumber(busy_until) or 0) > allocator.wall then refuse('lease_lost') end

will_call('UNLINK')
redis.call('HSET', META, 'lease', lease, 'busy_until', allocator.wall + lease_seconds)
if holder ~= lease then redis.call('UNLINK', REFIT_STAGING) end
