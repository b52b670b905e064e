-- The present period's counters and balances, and those of some named accounts.
--
-- For pricing, it reads only the wanted numbered accounts, and shows the ledger as a request would find it:
-- at that request's time, and without the decision that it replaces. A status reads all, with notes.

local is_status, wanted, references, time = ARGV[2] == '1', ARGV[3], ARGV[4], tonumber(ARGV[5])
local replaces = ARGV[6] ~= '' and sub(ARGV[6], 2)
local uses = is_status and math.huge or #wanted / NUMBER_BYTES

local allocator, ledger
if time then
  allocator = look_at_revision(ARGV[1])
  hear_time(allocator, time)
  ledger = open_ledger(allocator, uses)
  ledger.expire(false)
else
  allocator, ledger = read_ledger(ARGV[1], uses)
end
local earlier = replaces and ledger.records.find(0, replaces)
if earlier and not earlier.release then ledger.move(earlier, -1) end

local books, period = ledger.books, allocator.period
local sheet = books.sheet(period)

-- An account that `all_used` does not tell all of: its number, use, extra, settled use and members.
local rows = {}
local function add_row(number, account, notes)
  notes = notes or account.notes
  local extra = account.family and account.family.notes or NO_NOTES
  rows[#rows + 1] = encode('<dddddddd', number, account.units, account.billionths, notes[1] + extra[1],
    notes[2] + extra[2], notes[3], notes[4], notes[5])
end

local numbers = {}
local has_extras = allocator.extra_period >= period
if is_status then
  for number = 0, allocator.resources - 1 do numbers[number + 1] = number end
elseif has_extras or not sheet.all_used then
  for at = 1, #wanted, NUMBER_BYTES do numbers[#numbers + 1] = decode(NUMBER, wanted, at) end
end
if not sheet.all_used then
  for _, number in ipairs(numbers) do add_row(number, sheet.accounts[number], NO_NOTES) end
end
for _, number in ipairs(sheet.changed) do add_row(number, sheet.accounts[number], NO_NOTES) end
for _, number in ipairs((is_status or has_extras) and books.noted(sheet, numbers) or {}) do
  add_row(number, sheet.accounts[number], sheet.accounts[number].notes)
end
books.each_named(references, add_row)

local began, began_period, returned, returned_period =
  unpack(redis.call('HMGET', META, 'began', 'began_period', 'returned', 'returned_period'))
local moment = encode('<dddddd', period, period - allocator.shift, allocator.now, open_quotes(allocator),
  tonumber(began_period) == period and decode('<d', began) or 0 / 0,
  tonumber(returned_period) == period and returned or 0)
return {moment .. encode(COUNTERS, unpack(sheet.counters, 1, PROGRESS)), sheet.all_used or '',
  table.concat(rows), is_status and read_counters(allocator, period - 1)}
