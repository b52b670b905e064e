-- Starts the given period if it is the next one. Replies with the current period either way.

open()
if args.period == allocator.period + 1 then
  spans.begin(Resets.PERIOD, args.period)
  journal.note(Event.UPDATE, '', args.words)
  ledger.save()
else
  write_nothing_new()
end
return allocator.period
