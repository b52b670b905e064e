-- A training job, and Redis's time to judge its age by.

local allocator = open()
local job = redis.call('HGET', JOBS, ARGV[1])
if not job then refuse('unknown_training') end
return {struct.pack('<d', allocator.wall), job}
