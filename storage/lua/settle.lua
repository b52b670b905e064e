-- Settles or releases some decisions, each once. It may answer only the first of them, or none while it
-- gets through a backlog of expired holds.

-- A row is a nonce, a period or 0, what to do, whether even if its hold has expired, and a value or NaN.
-- Then come the final uses, their references, and the outcome as a learning allocator keeps it, each after
-- its size.
local ROW = '<c8dBBdI4c0I4c0I4c0'

look(args.revision)
accounts.expected_uses = #args.ids
ledger.expire()
decisions.read_ahead(args.ids, true)

-- Where the worker can tell the rest, the reply is the period, and the value and the charge before.
local function apply(decision, nonce, action, is_forced, value, uses, references, outcome)
  if decision[Part.HOLD] then ledger.expire_if_due(decision) end
  if decision[action == Ending.RELEASE and Part.RELEASE or Part.SETTLEMENT] then
    return {decision.period, decision.record}
  end
  local before = encode('<dd', decision.period, decisions.value_of(decision)) .. decisions.charge_of(decision)
  if action == Ending.RELEASE then
    ledger.move(decision, -1)
    ledger.mark_released(decision, nonce)
    return before
  end
  if decision[Part.RELEASE] and not (is_forced and ledger.has_expired(decision)) then
    return {'already_released'}
  end
  if not decision[Part.CHOICE] then return {'nothing_to_settle'} end
  local overage, failure = ledger.settle(decision, nonce, value, action == Ending.SETTLE and uses, references,
    outcome)
  if failure then return failure == Failure.FAMILY_FULL and {'too_many_members'} end
  return overage == '' and before or {decision.period, decision.record}
end

local replies, at = {}, 1
for i, id in ipairs(args.ids) do
  local nonce, period, action, is_forced, value, uses, references, outcome
  nonce, period, action, is_forced, value, uses, references, outcome, at = decode(ROW, args.rows, at)
  journal.turn_to(i)
  local decision, absence = find_decision(id, period)
  local reply = not decision and {absence}
    or apply(decision, nonce, action, is_forced == 1, value == value and value, uses, references, outcome)
  if not reply then
    ledger.expire(true)
    break
  end
  replies[i] = reply
  if work > MOST_WORK then break end
end

-- This writes even if all was done before, so that WAIT covers the first attempt.
local counters = accounts.period(allocator.period).counters
ledger.sweep(2 * #replies)
ledger.save(#replies)
return {replies, allocator.learns and pulse_of(open_learning(), counters)}
