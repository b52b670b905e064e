-- A training job, and Redis's time to judge its age by.

open()
local job = redis.call('HGET', Keys.jobs, args.id)
if not job then refuse('unknown_training') end
return {encode('<d', allocator.wall), job}
