-- Settles or releases some decisions, each once, in the period and the spans that were charged.

local allocator = look_at_revision(ARGV[1])
local rows = ARGV[2]
local ids = {unpack(ARGV, 3)}

-- A row is a nonce, a period or 0, what to do, a value or NaN, and the sizes of what follows: the actual
-- uses, their references, and the outcome as a learning allocator keeps it.
local ROW = '<c8dBdI4I4I4'
local TO_RELEASE, TO_CONFIRM = 0, 1
-- The short reply, where the worker can tell the rest: the period, and the value, references and uses before.
local ENDED = '<ddI4'

local ledger = open_ledger(allocator, #ids)
local records = ledger.records
ledger.expire(true)
records.read_ahead(ids, true)

local function apply(decision, nonce, action, value, actual, references, outcome)
  if action == TO_RELEASE and decision.release or action ~= TO_RELEASE and decision.settlement then
    return as_reply(decision)
  end
  local value_before, uses_before, references_before = charge_of(decision)
  if action == TO_RELEASE then
    ledger.move(decision, -1)
    ledger.mark_released(decision, nonce)
  elseif decision.release or not decision.uses then
    return {decision.release and 'already_released' or 'nothing_to_settle'}
  elseif ledger.settle(decision, nonce, value, action ~= TO_CONFIRM and actual, references, outcome) then
    return as_reply(decision)
  end
  return encode(ENDED, decision.period, value_before or 0, #references_before) .. references_before
    .. (uses_before or '')
end

local replies, at = {}, 1
for i = 1, #ids do
  local nonce, period, action, value, use_bytes, reference_bytes, outcome_bytes, first = decode(ROW, rows, at)
  local references_at = first + use_bytes
  at = references_at + reference_bytes + outcome_bytes
  local actual = sub(rows, first, references_at - 1)
  local references = reference_bytes > 0 and sub(rows, references_at, at - outcome_bytes - 1) or ''
  local outcome = outcome_bytes > 0 and sub(rows, at - outcome_bytes, at - 1) or ''
  local decision, absence = records.find(period, ids[i])
  value = value == value and value
  replies[i] = decision and apply(decision, nonce, action, value, actual, references, outcome) or {absence}
end

-- This writes even if all was done before, so that WAIT covers the first attempt.
local counters = ledger.books.sheet(allocator.period).counters
ledger.save()
return {replies, allocator.learns and pulse_of(allocator, open_learning(allocator), counters)}
