-- The prices that were posted under an id, in this period or the one before.

local allocator = open(ARGV[1])
for period = allocator.period, allocator.period - 1, -1 do
  local quote = find_record(allocator, period, QUOTE .. ARGV[2])
  if quote then return {period, quote} end
end
refuse('unknown_quote')
