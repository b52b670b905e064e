-- Records posted prices under an id, unless this period already has some. Replies with those that stand.

local allocator = open(ARGV[1])
local field, head, prices = QUOTE .. ARGV[2], ARGV[3], ARGV[4]
local quote = find_record(allocator, allocator.period, field)
if quote then
  write_nothing_new()
else
  quote = head .. encode('<d', allocator.now) .. prices
  redis.call('HSET', records_key(allocator.period, allocator.generation), field, quote)
  count_open_quotes(allocator, 1)
end
return {allocator.period, quote}
