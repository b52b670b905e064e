-- Comes before the scripts that touch balances: a period's counters, and its numbered accounts.
-- A resource that resets with the period has one in `used`, by its index. Its notes lie in `meta`.

-- The counters start with one for each reason.
local VALUE, HAS_STOPPED, RELEASED, RELEASED_VALUE, PROGRESS = 6, 7, 8, 9, 10
local LONGEST_SECONDS = {60, 5400, 26 * 3600, 170 * 3600, 746 * 3600, 8786 * 3600} -- of a minute to a year

do
  local LARGEST_DOUBLE = 1.7976931348623157e308
  -- One more command costs Redis about as much as reading, or writing, this many amounts needlessly.
  local AMOUNTS_READ_PER_COMMAND, AMOUNTS_WRITTEN_PER_COMMAND = 96, 32
  local periods = {}

  local function read_amount(key, whole, offset)
    local packed = whole or redis.call('GETRANGE', key, offset, offset + AMOUNT_BYTES - 1)
    if whole and offset >= #whole then return 0, 0 end -- a resource that this very script adds
    return decode(AMOUNT, packed, whole and offset + 1 or 1)
  end

  local function notes_field(period, number) return PLACEHOLDER .. encode('<BI4', period.side, number) end

  function accounts.limit_in(period, resource)
    if not period.side then return NO_LIMIT, 0 end
    return read_amount(period.limits_key, period.limits, resource * AMOUNT_BYTES)
  end

  local function open_numbered(numbered, number)
    local period, units, billionths = getmetatable(numbered), 0, 0
    if period.side then
      units, billionths = read_amount(period.key, period.used, COUNTERS_BYTES + number * AMOUNT_BYTES)
    end
    local account = {units = units, billionths = billionths, limit_units = 0, limit_billionths = 0,
      number = number, period = period, is_changed = false, is_gone = not period.side}
    accounts.set_limit(account, accounts.limit_in(period, number))
    if period.joined then account.joined = period.joined.numbered[number] end
    numbered[number] = account
    return account
  end

  -- One period's counters, and its `numbered` accounts. Each of those is read when it is first needed.
  function accounts.period(id)
    if periods[id] then return periods[id] end
    local side = spans.side_of(Resets.PERIOD, id)
    local key = side and used_key(side)
    local seconds = clock.every and LONGEST_SECONDS[clock.every - 1] or allocator.window_seconds
    local period = {id = id, side = side, key = key, changed = {}, __index = open_numbered,
      counts_seconds = 0, longest_seconds = seconds or math.huge}
    period.numbered, periods[id] = setmetatable({}, period), period
    if not side or store.emptied[key] then
      period.used = string.rep('\0', COUNTERS_BYTES + (side and allocator.resources or 0) * AMOUNT_BYTES)
    end
    if side and allocator.resources <= AMOUNTS_READ_PER_COMMAND * (accounts.expected_uses + 1) then
      period.used = period.used or redis.call('GET', key)
      period.limits = id == allocator.period and allocator.limits or redis.call('GET', spans.limits_key(side))
    end
    period.limits_key = side and spans.limits_key(side)
    period.counters = {decode(COUNTERS, period.used or redis.call('GETRANGE', key, 0, COUNTERS_BYTES - 1))}
    function period.notes_of(number)
      local stored = side and store.get(META, notes_field(period, number))
      return stored and decode('<d', stored) == id and accounts.read_notes(stored, 9) or NO_NOTES
    end
    local joined = id == allocator.period and spans.joined(Resets.PERIOD)
    period.joined = joined and accounts.period(joined)
    return period
  end

  -- By their places in the list: which of these numbered accounts may have notes.
  function accounts.find_noted(period, numbers)
    local fields, found = {}, {}
    for k, number in ipairs(numbers) do fields[k] = notes_field(period, number) end
    store.read_ahead(META, fields, found, true)
    return found
  end

  -- Writes runs of bytes. Changed amounts that lie close share a run, with the unchanged ones between them.
  local function save_period(period)
    local key, counters, used = period.key, period.counters, period.used
    for _, sum in ipairs({VALUE, RELEASED_VALUE}) do
      counters[sum] = math.max(-LARGEST_DOUBLE, math.min(counters[sum], LARGEST_DOUBLE))
    end
    table.sort(period.changed)
    local run, run_start, run_end = {encode(COUNTERS, unpack(counters, 1, PROGRESS))}, 0, COUNTERS_BYTES
    for _, number in ipairs(period.changed) do
      local account, offset = period.numbered[number], COUNTERS_BYTES + number * AMOUNT_BYTES
      if used and offset <= #used and offset - run_end <= AMOUNTS_WRITTEN_PER_COMMAND * AMOUNT_BYTES then
        run[#run + 1] = sub(used, run_end + 1, offset)
      else
        redis.call('SETRANGE', key, run_start, table.concat(run))
        run, run_start = {}, offset
      end
      run[#run + 1], run_end = encode(AMOUNT, account.units, account.billionths), offset + AMOUNT_BYTES
      local field = account.is_noted and notes_field(period, number)
      if field and (accounts.has_notes(account) or store.get(META, field)) then
        store.put(META, field, encode('<d', period.id) .. accounts.packed_notes(account.notes))
      end
    end
    redis.call('SETRANGE', key, run_start, table.concat(run))
  end

  function accounts.save_numbered()
    for _, period in pairs(periods) do
      if period.side then save_period(period) end
    end
  end
end
