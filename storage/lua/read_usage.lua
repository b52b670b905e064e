-- Some spans of usage, oldest first, and whether more follow.
-- While it gets through a backlog of expired holds, it replies with nothing, and is sent again.

look(args.revision)
accounts.expected_uses = 0
if ledger.tidy(0) then return '' end
usage.save(true)
return {pages.of_spans(args.kind, args.first or -math.huge, args.last or math.huge)}
