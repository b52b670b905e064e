-- One line of the list of allocators.

local allocator = open()
return {allocator.period, allocator.version, read_counters(allocator.period), redis.call('HGET', META, 'spec')}
