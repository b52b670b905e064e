-- One line of the list of allocators.

local allocator = open()
return {allocator.period, allocator.version, read_counters(allocator, allocator.period),
  redis.call('HGET', META, 'spec')}
