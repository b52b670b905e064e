-- Gives a decision's use back, once, to the period that was charged.

local allocator = open_revision(ARGV[1])
local id, nonce = ARGV[3], ARGV[4]
local decision = find_decision(allocator, tonumber(ARGV[2]), id)
if decision.release then
  write_nothing_new()
  return as_reply(decision)
end

local value, charged = charge_of(decision.record)
if decision.settlement then
  -- After its nonce, a settlement has three lists of one length. The first is the actual use.
  local list_bytes = (#decision.settlement - #nonce) / 3
  charged = sub(decision.settlement, #nonce + 1, #nonce + list_bytes)
end
local ledger = open_ledger(allocator, decision.period, charged and #charged / USE_BYTES or 0)
if charged then
  ledger.add(-1, charged, 1, #charged)
  ledger.counters[RELEASED] = ledger.counters[RELEASED] + 1
  ledger.counters[RELEASED_VALUE] = ledger.counters[RELEASED_VALUE] + value
end

decision.release = nonce
will_call('SETRANGE')
redis.call('HSET', decision.key, RELEASE .. id, nonce)
ledger.save()
return as_reply(decision)
