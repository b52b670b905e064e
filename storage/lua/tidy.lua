-- Does some of what has fallen due, even on a full Redis. Replies with how much it has done.

look()
accounts.expected_uses = 1000
local done = ledger.expire() + ledger.sweep(1000)
if done > 0 then ledger.save() elseif allocator.is_changed then pcall(spans.save) end
return done
