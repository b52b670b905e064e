-- What a worker caches of an allocator. The spec and report are left out if it has this revision already.

open()
local present = {allocator.revision, allocator.period, encode('<d', allocator.now)}
if allocator.revision == args.known_revision then return present end
present[4] = redis.call('HMGET', META, 'uid', 'version', 'spec', 'policy_id', 'report', 'trained_version',
  'trained_period', 'refit_id', 'refit_report', 'learned_horizon', 'zone_version', 'offsets')
return present
