-- A recorded decision, with what has happened to it since.

look(args.revision)
accounts.expected_uses = 0
ledger.tidy(0)
local decision, absence = find_decision(args.id, args.period)
if not decision then refuse(absence) end
return {decision.period, ledger.record_of(decision)}
