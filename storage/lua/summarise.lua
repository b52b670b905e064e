-- One line of the list of allocators.

open()
return {allocator.period, allocator.version, read_counters(allocator.period),
  redis.call('HGET', META, 'spec')}
