-- Settles or releases some decisions, each once, in the period and the spans that were charged.

local allocator = look_at_revision(ARGV[1])
local rows = ARGV[2]
local ids = {unpack(ARGV, 3)}

-- A row is a nonce, a period or 0, what to do, and a value or NaN. Then come the actual uses, their
-- references, and the outcome as a learning allocator keeps it.
local ROW = '<c8dBdI4c0I4c0I4c0'
local TO_RELEASE, TO_CONFIRM = 0, 1

local ledger = open_ledger(allocator, #ids)
ledger.expire(true)

local function apply(decision, nonce, action, value, actual, references, outcome)
  if action == TO_RELEASE then
    if decision.release then return end
    ledger.move(decision, -1)
    return ledger.mark_released(decision, nonce)
  end
  if decision.settlement then return end
  if decision.release then return 'already_released' end
  if not decision.uses then return 'nothing_to_settle' end
  ledger.settle(decision, nonce, value == value and value, action ~= TO_CONFIRM and actual, references,
    outcome)
end

local replies, at = {}, 1
for i, id in ipairs(ids) do
  local nonce, period, action, value, actual, references, outcome
  nonce, period, action, value, actual, references, outcome, at = decode(ROW, rows, at)
  local decision, absence = ledger.records.find(period, id)
  replies[i] = not decision and absence or apply(decision, nonce, action, value, actual, references, outcome)
    or as_reply(decision)
end

-- This writes even if all was done before, so that WAIT covers the first attempt.
local counters = ledger.books.sheet(allocator.period).counters
ledger.save()
return {replies, allocator.learns and pulse_of(allocator, open_learning(allocator), counters)}
