-- Starts the given period if it is the next one. Replies with the current period either way.

local allocator = open()
if tonumber(ARGV[1]) == allocator.period + 1 then
  allocator.period = allocator.period + 1
  store_time(allocator)
else
  write_nothing_new()
end
return allocator.period
