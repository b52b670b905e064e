-- Records posted prices under an id, unless this period already has some. Replies with those that stand.

open(args.revision)
local quote = decisions.in_period(allocator.period, QUOTE .. args.id)
if quote then
  write_nothing_new()
else
  quote = args.head .. encode('<d', allocator.now) .. args.prices
  store.put(records_key(spans.records_side(allocator.period), clock.generation), QUOTE .. args.id, quote)
  traffic.count_quotes(1)
  traffic.count(nil, 1)
  traffic.save()
  store.flush()
end
return {allocator.period, quote}
