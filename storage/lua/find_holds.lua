-- Some open holds in order of expiry, each with its entry in the agenda. Then whether more follow.

look(args.revision)
local entries, page = ledger.next_holds(args.after, args.most + 1), {}
for k = 1, math.min(#entries, args.most) do
  local decision = decisions.listed(entries[k]) or refuse('damaged')
  page[k] = {entries[k], decision.id, decision.period, decision.record}
  if work > MOST_WORK then break end
end
return {page, #page < #entries}
