-- Replaces a decision's estimated use by the actual one, once, in the period that was charged.

local allocator = open_revision(ARGV[1])
local id, nonce, actual = ARGV[3], ARGV[4], ARGV[5]
local decision = find_decision(allocator, tonumber(ARGV[2]), id)
if decision.settlement then
  write_nothing_new()
  return as_reply(decision)
end
if decision.release then refuse('already_released') end
local _, estimate = charge_of(decision.record)
if not estimate then refuse('nothing_to_settle') end

local ledger = open_ledger(allocator, decision.period, (#estimate + #actual) / USE_BYTES)

-- How far each resource of the actual use is past its limit, as a list of uses.
local function excesses()
  local parts = {}
  for at = 1, #actual, USE_BYTES do
    local resource = decode(RESOURCE, actual, at)
    local units, billionths = ledger.excess(resource, 0, 0)
    if units < 0 then units, billionths = 0, 0 end
    parts[#parts + 1] = encode(USE, resource, billionths, units)
  end
  return table.concat(parts)
end

-- The worker reports the overage as the excess after, less the excess before.
local before = excesses()
ledger.add(-1, estimate, 1, #estimate)
ledger.add(1, actual, 1, #actual)
decision.settlement = nonce .. actual .. before .. excesses()

will_call('SETRANGE')
redis.call('HSET', decision.key, SETTLEMENT .. id, decision.settlement)
ledger.save()
return as_reply(decision)
