-- A recorded decision, with what has happened to it since.

local _, ledger = read_ledger(ARGV[1], 0)
local decision, absence = ledger.records.find(tonumber(ARGV[2]), ARGV[3])
return as_reply(decision or refuse(absence))
