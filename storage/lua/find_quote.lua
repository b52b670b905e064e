-- The prices that were posted under an id, in this period or the one before.

open(args.revision)
for period = allocator.period, allocator.period - 1, -1 do
  local quote = decisions.in_period(period, QUOTE .. args.id)
  if quote then return {period, quote} end
end
refuse('unknown_quote')
