-- Uploads one field of a refit's policy. It has a key of its own, so it never competes with a user's
-- training.

local lease, field, bytes, expiry_seconds = ARGV[2], ARGV[3], ARGV[4], ARGV[5]
open_refit(ARGV[1], lease)
if is_memory_tight() then refuse('memory_tight') end
will_call('EXPIRE')
redis.call('HSET', REFIT_STAGING, 'id', lease, field, bytes)
redis.call('EXPIRE', REFIT_STAGING, expiry_seconds)
