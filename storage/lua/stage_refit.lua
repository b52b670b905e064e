-- Uploads one field of a refit's policy. It has a key of its own, so it never competes with a user's
-- training.

open_refit(args.revision, args.lease)
if is_memory_tight() then refuse('memory_tight') end
will_call('EXPIRE')
redis.call('HSET', Keys.refit_staging, 'id', args.lease, args.field, args.content)
redis.call('EXPIRE', Keys.refit_staging, args.expiry_seconds)
