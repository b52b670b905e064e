-- Comes before the scripts that touch balances. `layout.py` describes the bytes.
-- Lua counts bytes from 1, and Redis from 0. A name that ends in _AT is Lua's, and one in _offset is Redis's.
--
-- An account is one resource's balance in one span. A resource that resets with the period has a numbered
-- account in `used`. Any other, and each member of a family, has a named one in its calendar's `spent`.

-- A use is an account's number, billionths and whole units, since each of those is exact in a double.
local USE, USE_BYTES = '<I4I4d', 16
local NUMBER, NUMBER_BYTES = '<I4', 4

-- The counters. The first five are also the reasons of a decision.
local CHOSEN, FALLBACK, PRICED_OUT, EXHAUSTED, STOPPED = 1, 2, 3, 4, 5
local VALUE, HAS_STOPPED, RELEASED, RELEASED_VALUE, PROGRESS = 6, 7, 8, 9, 10

-- How many have asked in this period, for a decision or a quote.
local function traffic_of(allocator, counters)
  local traffic = open_quotes(allocator)
  for reason = CHOSEN, STOPPED do traffic = traffic + counters[reason] end
  return traffic
end

local function carried(units, billionths)
  local rest = billionths % 1000000000
  return units + (billionths - rest) / 1000000000, rest
end

-- The agenda is a sorted set in which every score is 0. An entry is a letter, a time and what is then due.
local function agenda_entry(letter, time, subject) return letter .. encode('>d', time) .. subject end

local open_books
do
  local AMOUNT = '<dd'
  -- An account's notes: its extra, how much of its use has been settled, and for a family its members.
  local NOTES = '<ddddd'
  -- A reference gives a number to a named account: the resource whose limit it has, its family's plus 1 or 0,
  -- its calendar, when it lapses, and its name. A family's own account sums its members, and has no name.
  local REFERENCE = '<I4I4I4BdI4c0'
  local NO_LIMIT, LARGEST_DOUBLE = 1e300, 1.7976931348623157e308
  -- One more command costs Redis about as much as reading, or writing, this many amounts needlessly.
  local AMOUNTS_READ_PER_COMMAND, AMOUNTS_WRITTEN_PER_COMMAND = 256, 32

  local function used_offset(resource) return COUNTERS_BYTES + resource * AMOUNT_BYTES end
  local function saturated(value) return math.max(-LARGEST_DOUBLE, math.min(value, LARGEST_DOUBLE)) end

  local function read_amount(key, whole, offset)
    if whole then return decode(AMOUNT, whole, offset + 1) end
    return decode(AMOUNT, redis.call('GETRANGE', key, offset, offset + AMOUNT_BYTES - 1))
  end

  local function take_notes(account, packed, at)
    account.notes = packed and #packed >= at and {decode(NOTES, packed, at)} or {0, 0, 0, 0, 0}
    return account.notes
  end

  -- A span that has passed is forgotten. It takes any late settlement, but no new decision.
  local function forgotten(max_units)
    return {units = 0, billionths = 0, max_units = max_units, max_billionths = 0, notes = {0, 0, 0, 0, 0},
      is_forgotten = true, is_changed = true}
  end

  local function note_field(period, number) return PLACEHOLDER .. encode('<BI4', period % 2, number) end

  -- One period's counters and numbered accounts. Each account is read when it is first needed.
  local function open_sheet(allocator, period, uses)
    local used, limits = used_key(period), limits_key(math.min(period, allocator.stored_period))
    local all_used, all_limits
    if period > allocator.stored_period then all_used = string.rep('\0', used_offset(allocator.resources)) end
    if allocator.resources <= AMOUNTS_READ_PER_COMMAND * (uses + 1) then
      all_used = all_used or redis.call('GET', used)
      all_limits = redis.call('GET', limits)
    end
    local sheet = {period = period, all_used = all_used, changed = {}}
    sheet.counters = {decode(COUNTERS, all_used or read_counters(allocator, period))}
    function sheet.limit_of(resource) return read_amount(limits, all_limits, resource * AMOUNT_BYTES) end

    sheet.accounts = setmetatable({}, {__index = function(accounts, number)
      local units, billionths = read_amount(used, all_used, COUNTERS_BYTES + number * AMOUNT_BYTES)
      local max_units, max_billionths = read_amount(limits, all_limits, number * AMOUNT_BYTES)
      local account = {units = units, billionths = billionths, max_units = max_units,
        max_billionths = max_billionths, number = number, sheet = sheet, is_changed = false}
      accounts[number] = account
      return account
    end})
    sheet.fallback = {__index = sheet.accounts}
    return sheet
  end

  -- Writes runs of bytes. Changed amounts that lie close share a run, with the unchanged ones between them.
  local function save_sheet(sheet, notes)
    local used, counters, all_used = used_key(sheet.period), sheet.counters, sheet.all_used
    counters[VALUE] = saturated(counters[VALUE])
    counters[RELEASED_VALUE] = saturated(counters[RELEASED_VALUE])
    table.sort(sheet.changed)
    local run = {encode(COUNTERS, unpack(counters, 1, PROGRESS))}
    local run_start, run_end = 0, COUNTERS_BYTES
    for _, number in ipairs(sheet.changed) do
      local account, offset = sheet.accounts[number], COUNTERS_BYTES + number * AMOUNT_BYTES
      if all_used and offset - run_end <= AMOUNTS_WRITTEN_PER_COMMAND * AMOUNT_BYTES then
        run[#run + 1] = sub(all_used, run_end + 1, offset)
      else
        redis.call('SETRANGE', used, run_start, table.concat(run))
        run = {}
        run_start = offset
      end
      run[#run + 1] = encode(AMOUNT, account.units, account.billionths)
      run_end = offset + AMOUNT_BYTES
      if account.is_noted then
        notes[#notes + 1] = note_field(sheet.period, number)
        notes[#notes + 1] = encode('<d', sheet.period) .. encode(NOTES, unpack(account.notes, 1, 5))
      end
    end
    redis.call('SETRANGE', used, run_start, table.concat(run))
  end

  -- The balances that one script works on. `uses` is about how many it will touch.
  function open_books(allocator, uses)
    local books = {}
    local sheets, named_by_key, changed_names = {}, {}, {}
    local forgotten_sheet

    function books.sheet(period)
      if period >= allocator.period - 1 then
        sheets[period] = sheets[period] or open_sheet(allocator, period, uses)
        return sheets[period]
      end
      if not forgotten_sheet then
        local accounts = setmetatable({}, {__index = function() return forgotten(NO_LIMIT) end})
        forgotten_sheet = {counters = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0}, accounts = accounts,
          fallback = {__index = accounts}}
      end
      return forgotten_sheet
    end

    -- A numbered account's notes lie in `meta`, which older releases pass over.
    local function notes_of(account, stored)
      if account.notes then return account.notes end
      local period = account.sheet.period
      stored = stored or redis.call('HGET', META, note_field(period, account.number))
      return take_notes(account, stored and decode('<d', stored) == period and stored, 9)
    end
    books.notes_of = notes_of

    local function named(key, is_unstored, field)
      local accounts = named_by_key[key] or {}
      named_by_key[key] = accounts
      if accounts[field] then return accounts[field] end
      local stored = not is_unstored and redis.call('HGET', key, field)
      local units, billionths = 0, 0
      if stored then units, billionths = decode(AMOUNT, stored) end
      local account = {units = units, billionths = billionths, key = key, field = field, is_stored = stored,
        is_counted = stored}
      take_notes(account, stored, AMOUNT_BYTES + 1)
      accounts[field] = account
      return account
    end

    -- The account that a reference names, as it was in this period and at this tick.
    local function referred(period, tick, resource, family, kind, lapses_at, name)
      local span = allocator.spans[kind]
      if kind == PERIOD and period < allocator.period - 1 or span and tick < span.began then return end
      local key = spent_key(kind, period)
      local is_unstored = span and span.is_unstored or kind == PERIOD and period > allocator.stored_period
      local account = named(key, is_unstored, name ~= '' and name or PLACEHOLDER .. encode(NUMBER, resource))
      account.max_units, account.max_billionths =
        books.sheet(kind == PERIOD and period or allocator.period).limit_of(resource)
      account.family = family > 0 and named(key, is_unstored, PLACEHOLDER .. encode(NUMBER, family - 1))
      account.counts_until = span and allocator.now + longest_span_seconds(kind)
        or kind == NEVER and lapses_at
      return account
    end

    -- By number: the accounts of a period and of some references, and then the references themselves.
    function books.accounts(period, tick, references, is_new)
      local sheet = books.sheet(period)
      if references == '' then return sheet.accounts end
      local accounts, reference_of, at = {}, {}, 1
      while at <= #references do
        local number, resource, family, kind, lapses_at, name, after = decode(REFERENCE, references, at)
        local account = lapses_at > allocator.now
          and referred(period, tick, resource, family, kind, lapses_at, name)
        accounts[number] = account or forgotten(is_new and 0 or NO_LIMIT)
        reference_of[number] = sub(references, at, after - 1)
        if account and lapses_at < math.huge then
          account.lapse = agenda_entry('M', lapses_at, sub(references, at + NUMBER_BYTES, after - 1))
        end
        at = after
      end
      return setmetatable(accounts, sheet.fallback), reference_of
    end

    local function touch(account)
      account.is_changed = true
      local changed = account.sheet and account.sheet.changed or changed_names
      changed[#changed + 1] = account.number or account
    end

    local function is_empty(account)
      return account.units + account.billionths + account.notes[1] + account.notes[2] + account.notes[5] == 0
    end

    local function change(account, units, billionths, is_final)
      account.units, account.billionths = carried(account.units + units, account.billionths + billionths)
      if not account.is_changed then touch(account) end
      if is_final then
        local notes = account.notes or notes_of(account)
        notes[3], notes[4] = carried(notes[3] + units, notes[4] + billionths)
        account.is_noted = true
      end
      local family = account.family
      if not family then return end
      change(family, units, billionths, is_final)
      local is_counted = not is_empty(account)
      family.notes[5] = family.notes[5] + (is_counted and 1 or 0) - (account.is_counted and 1 or 0)
      account.is_counted = is_counted
    end

    -- Adds (sign 1) or takes away (sign -1) the uses in bytes `first` to `last`.
    function books.add(accounts, sign, packed, first, last, is_final)
      for at = first, last, USE_BYTES do
        local number, billionths, units = decode(USE, packed, at)
        change(accounts[number], sign * units, sign * billionths, is_final)
      end
    end

    -- How far past its limit the account would be with this much more. The units are negative if it is not.
    function books.excess(account, more_units, more_billionths)
      local units = account.units - account.max_units + more_units
      local billionths = account.billionths - account.max_billionths + more_billionths
      if units < -2 then return units, 0 end
      if account.notes or allocator.extra_period >= account.sheet.period then
        for _, topped_up in ipairs({account, account.family or nil}) do
          local notes = notes_of(topped_up)
          units, billionths = units - notes[1], billionths - notes[2]
        end
      end
      return carried(units, billionths)
    end

    function books.top_up(account, units, billionths)
      local notes = notes_of(account)
      notes[1], notes[2] = units, billionths
      account.is_noted = true
      change(account, 0, 0)
    end

    -- Empties a member whose date has long passed. `reference` lacks its number.
    function books.forget(reference)
      local _, resource, family, kind, lapses_at, name = decode(REFERENCE, encode(NUMBER, 0) .. reference)
      local account = referred(allocator.period, allocator.tick, resource, family, kind, lapses_at, name)
      change(account, -account.notes[3], -account.notes[4], true)
      change(account, -account.units, -account.billionths)
      books.top_up(account, 0, 0)
    end

    -- Reads the notes of these numbered accounts, and gives the numbers of those that have any.
    function books.noted(sheet, numbers)
      local noted = {}
      for first = 1, #numbers, 4000 do
        local fields = {}
        for k = first, math.min(first + 3999, #numbers) do
          fields[#fields + 1] = note_field(sheet.period, numbers[k])
        end
        for k, stored in ipairs(redis.call('HMGET', META, unpack(fields))) do
          if stored then
            noted[#noted + 1] = numbers[first + k - 1]
            notes_of(sheet.accounts[noted[#noted]], stored)
          end
        end
      end
      return noted
    end

    local function save_named()
      local written, emptied, lapses = {}, {}, {}
      for _, account in ipairs(changed_names) do
        local key, notes = account.key, account.notes
        local fields = is_empty(account) and emptied or written
        fields[key] = fields[key] or {}
        table.insert(fields[key], account.field)
        if fields == written then
          local has_notes = notes[1] + notes[2] + notes[3] + notes[4] + notes[5] > 0
          table.insert(fields[key],
            encode(AMOUNT, account.units, account.billionths)
              .. (has_notes and encode(NOTES, unpack(notes, 1, 5)) or ''))
          if account.lapse and not account.is_stored then
            lapses[#lapses + 1] = 0
            lapses[#lapses + 1] = account.lapse
          end
        end
      end
      for key, fields in pairs(written) do call_in_parts('HSET', key, fields) end
      for key, fields in pairs(emptied) do call_in_parts('HDEL', key, fields) end
      call_in_parts('ZADD', AGENDA, lapses)
    end

    -- The script must have stored its time, and named SETRANGE, HSET, HDEL and ZADD to `will_call` as needed.
    function books.save()
      local notes = {}
      for _, sheet in pairs(sheets) do save_sheet(sheet, notes) end
      call_in_parts('HSET', META, notes)
      if #changed_names > 0 then save_named() end
    end

    return books
  end
end
