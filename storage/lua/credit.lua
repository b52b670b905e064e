-- Adds a credit to an account, unless its id has one that still counts.
-- Replies with the head of the credit that stands, and the account's detail.

look(args.revision)
accounts.expected_uses = 1
local period = accounts.period(allocator.period)
local by_number = accounts.by_number(args.references, period)
ledger.expire()

local number, billionths, units = decode(USE, args.use)
local head = credits.head_of(args.id)
if not head then
  accounts.credit(by_number[number], units, billionths)
  if accounts.has_too_many_members then refuse('too_many_members') end
  credits.record(args.id, args.head, by_number[number])
  journal.note(Event.CREDIT, args.id, args.words)
end
ledger.sweep(30)
ledger.save(1)
return {head or args.head, detail_of({by_number[number]})}
