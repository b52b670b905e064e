-- What a worker caches of an allocator. The spec and report are left out if it has this revision already.

local allocator = open()
if allocator.revision == ARGV[1] then return {allocator.revision, allocator.period} end
local description = redis.call('HMGET', META, 'uid', 'version', 'spec', 'policy_id', 'report',
  'trained_version', 'trained_period', 'refit_id', 'refit_report', 'learned_horizon')
return {allocator.revision, allocator.period, description}
