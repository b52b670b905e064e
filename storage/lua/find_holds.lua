-- A page of the open holds, in order of expiry: each one's entry in the agenda, its id and its decision.

local _, ledger = read_ledger(ARGV[1], 0)
local page = {}
for k, entry in ipairs(ledger.next_holds(ARGV[2], ARGV[3])) do
  local decision = ledger.listed_decision(entry)
  page[k] = {entry, decision.id, as_reply(decision)}
end
return page
