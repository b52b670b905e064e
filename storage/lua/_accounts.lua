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

-- Shared by the named accounts that have none, and never changed.
local NO_NOTES = {0, 0, 0, 0, 0}

-- Whether a family's count of members has this one.
local function is_member(account)
  if account.is_counted ~= nil then return account.is_counted end
  return account.page.stored[account.field]
end

local open_books
do
  local AMOUNT = '<dd'
  -- An account's notes: its extra, how much of its use has been settled, and for a family its members.
  local NOTES = '<ddddd'
  local BILLION = 1000000000
  -- A reference gives a number to a named account: the resource whose limit it has, its family's plus 1 or 0,
  -- its calendar, when it lapses, and its name. A family's own account sums its members, and has no name.
  -- All but the number and the name are its class.
  local REFERENCE, CLASS = '<I4c17I4c0', '<I4I4Bd'
  local NO_LIMIT, LARGEST_DOUBLE = 1e300, 1.7976931348623157e308
  -- One more command costs Redis about as much as reading, or writing, this many amounts needlessly.
  local AMOUNTS_READ_PER_COMMAND, AMOUNTS_WRITTEN_PER_COMMAND = 256, 32

  local function used_offset(resource) return COUNTERS_BYTES + resource * AMOUNT_BYTES end
  local function saturated(value) return math.max(-LARGEST_DOUBLE, math.min(value, LARGEST_DOUBLE)) end

  local function read_amount(key, whole, offset)
    if whole then return decode(AMOUNT, whole, offset + 1) end
    return decode(AMOUNT, redis.call('GETRANGE', key, offset, offset + AMOUNT_BYTES - 1))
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
    local sheets, pages, changed_names = {}, {}, {}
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
      account.notes = stored and decode('<d', stored) == period and {decode(NOTES, stored, 9)}
        or {0, 0, 0, 0, 0}
      return account.notes
    end
    books.notes_of = notes_of

    -- A page: one calendar's accounts as they were in this period and at this tick. False if they are gone.
    local function page_of(period, tick, kind)
      local span = allocator.spans[kind]
      if kind == PERIOD and period < allocator.period - 1 or span and tick < span.began then return false end
      local key = spent_key(kind, period)
      pages[key] = pages[key] or {
        key = key,
        is_stored = not (span and span.is_unstored or kind == PERIOD and period > allocator.stored_period),
        sheet = books.sheet(kind == PERIOD and period or allocator.period),
        counts_until = span and allocator.now + longest_span_seconds(kind),
        stored = {}, -- by field: what has been read
        accounts = {},
        classes = {},
      }
      return pages[key]
    end

    local function read_fields(page, fields)
      for first = 1, page.is_stored and #fields or 0, 4000 do
        local last = math.min(first + 3999, #fields)
        local found, stored = redis.call('HMGET', page.key, unpack(fields, first, last)), page.stored
        for k = first, last do stored[fields[k]] = found[k - first + 1] end
      end
    end

    -- An account holds its own amounts, and inherits all else from its class. So it is small and quick to
    -- make.
    local function named(class, field)
      local page = class.page
      local account = page.accounts[field]
      if not account then
        local stored, units, billionths = page.stored[field], 0, 0
        if stored then units, billionths = decode(AMOUNT, stored) end
        account = {units = units, billionths = billionths, field = field, is_changed = false}
        if stored and #stored > AMOUNT_BYTES then
          account.notes = {decode(NOTES, stored, AMOUNT_BYTES + 1)}
        end
        page.accounts[field] = account
      end
      return setmetatable(account, class)
    end

    -- A family's own account has no name.
    local function field_of(class, name)
      return name ~= '' and name or PLACEHOLDER .. encode(NUMBER, class.resource)
    end

    -- False if its accounts have been forgotten.
    local function class_of(period, tick, packed, even_if_lapsed)
      local resource, family, kind, lapses_at = decode(CLASS, packed)
      local page = (even_if_lapsed or lapses_at > allocator.now) and page_of(period, tick, kind)
      if not page or page.classes[packed] then return page and page.classes[packed] end
      local class = {page = page, packed = packed, resource = resource, lapses_at = lapses_at,
        notes = NO_NOTES,
        counts_until = page.counts_until or kind == NEVER and lapses_at}
      class.max_units, class.max_billionths = page.sheet.limit_of(resource)
      class.__index, page.classes[packed] = class, class
      if family > 0 then
        local of_total = class_of(period, tick, encode(CLASS, family - 1, 0, kind, math.huge))
        local field = field_of(of_total, '')
        if page.stored[field] == nil then read_fields(page, {field}) end
        class.family = named(of_total, field)
      end
      return class
    end

    -- Lists each reference's number, class, field and end, and reads those fields, with one call for a page.
    local function resolve(period, tick, references)
      local numbers, classes, fields, ends = {}, {}, {}, {}
      local known, unread, at, count = {}, {}, 1, 0
      while at <= #references do
        local number, packed, name, after = decode(REFERENCE, references, at)
        if known[packed] == nil then known[packed] = class_of(period, tick, packed) end
        local class = known[packed]
        local field = class and field_of(class, name)
        if class and class.page.stored[field] == nil then
          local wanted = unread[class.page] or {}
          unread[class.page], wanted[#wanted + 1] = wanted, field
        end
        count, at = count + 1, after
        numbers[count], classes[count], fields[count], ends[count] = number, class, field, after - 1
      end
      for page, wanted in pairs(unread) do read_fields(page, wanted) end
      return numbers, classes, fields, ends
    end

    -- By number: the accounts of a period and of some references, and then the references themselves.
    function books.accounts(period, tick, references, is_new)
      local sheet = books.sheet(period)
      if references == '' then return sheet.accounts end
      local numbers, classes, fields, ends = resolve(period, tick, references)
      local accounts, reference_of = {}, {}
      for k = 1, #numbers do
        accounts[numbers[k]] = classes[k] and named(classes[k], fields[k])
          or forgotten(is_new and 0 or NO_LIMIT)
        if is_new then reference_of[numbers[k]] = sub(references, (ends[k - 1] or 0) + 1, ends[k]) end
      end
      return setmetatable(accounts, sheet.fallback), reference_of
    end

    -- Visits those of the present's named accounts that have anything to tell, with their numbers.
    -- Where a bare amount is all there is, one table serves for them all, which spares Redis much collecting.
    function books.each_named(references, visit)
      local numbers, classes, fields = resolve(allocator.period, allocator.tick, references)
      local bare = {}
      for k = 1, #numbers do
        local class, field = classes[k], fields[k]
        local extra = class and class.family and class.family.notes or NO_NOTES
        local stored, account = class and class.page.stored[field], class and class.page.accounts[field]
        if stored and #stored == AMOUNT_BYTES and not account then
          bare.units, bare.billionths = decode(AMOUNT, stored)
          visit(numbers[k], setmetatable(bare, class))
        elseif stored or account or extra[1] + extra[2] > 0 then
          visit(numbers[k], named(class, field))
        end
      end
    end

    local function touch(account)
      account.is_changed = true
      local changed = account.sheet and account.sheet.changed or changed_names
      changed[#changed + 1] = account.number or account
    end

    local function is_empty(account)
      local notes = account.notes
      return account.units + account.billionths + notes[1] + notes[2] + notes[5] == 0
    end

    -- The notes, in a table of the account's own.
    local function noted(account)
      if account.notes == NO_NOTES then account.notes = {0, 0, 0, 0, 0} end
      account.is_noted = true
      return account.notes or notes_of(account)
    end

    -- No amount has a whole unit in its billionths, so a sum carries at most one.
    local function change(account, units, billionths, is_final)
      local whole, part = account.units + units, account.billionths + billionths
      if part < 0 then
        whole, part = whole - 1, part + BILLION
      elseif part >= BILLION then
        whole, part = whole + 1, part - BILLION
      end
      account.units, account.billionths = whole, part
      if not account.is_changed then touch(account) end
      if is_final then
        local notes = account.is_noted and account.notes or noted(account)
        notes[3], notes[4] = carried(notes[3] + units, notes[4] + billionths)
      end
      local family = account.family
      if not family then return end
      change(family, units, billionths, is_final)
      local is_counted = whole + part > 0 or not is_empty(account)
      if is_counted == not is_member(account) then
        local notes = noted(family)
        notes[5] = notes[5] + (is_counted and 1 or -1)
        account.is_counted = is_counted
      end
    end

    -- Adds (sign 1) or takes away (sign -1) the uses in bytes `first` to `last`.
    -- Gives whether any of their accounts may then be past its limit.
    function books.add(accounts, sign, packed, first, last, is_final)
      local may_be_over = false
      for at = first, last, USE_BYTES do
        local number, billionths, units = decode(USE, packed, at)
        local account = accounts[number]
        change(account, sign * units, sign * billionths, is_final)
        local over = account.units - account.max_units
        if over > 0 or over == 0 and account.billionths > account.max_billionths then may_be_over = true end
      end
      return may_be_over
    end

    -- How far past its limit the account would be with this much more. The units are negative if it is not.
    function books.excess(account, more_units, more_billionths)
      local units = account.units - account.max_units + more_units
      local billionths = account.billionths - account.max_billionths + more_billionths
      if units < -2 then return units, 0 end
      if account.notes or allocator.extra_period >= account.sheet.period then
        local notes, of_family = notes_of(account), account.family and account.family.notes or NO_NOTES
        units, billionths = units - notes[1] - of_family[1], billionths - notes[2] - of_family[2]
      end
      return carried(units, billionths)
    end

    function books.top_up(account, units, billionths)
      local notes = noted(account)
      notes[1], notes[2] = units, billionths
      change(account, 0, 0)
    end

    -- Empties a member whose date has long passed. `reference` lacks its number.
    function books.forget(reference)
      local _, packed, name = decode(REFERENCE, encode(NUMBER, 0) .. reference)
      local class = class_of(allocator.period, allocator.tick, packed, true)
      read_fields(class.page, {name})
      local account = named(class, name)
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
        local key, notes = account.page.key, account.notes
        local fields = is_empty(account) and emptied or written
        local list = fields[key] or {}
        fields[key] = list
        list[#list + 1] = account.field
        if fields == written then
          local has_notes = notes[1] + notes[2] + notes[3] + notes[4] + notes[5] > 0
          list[#list + 1] = encode(AMOUNT, account.units, account.billionths)
            .. (has_notes and encode(NOTES, unpack(notes, 1, 5)) or '')
          if account.lapses_at < NO_LIMIT and not account.page.stored[account.field] then
            local reference = account.packed .. encode('<I4c0', #account.field, account.field)
            lapses[#lapses + 1] = 0
            lapses[#lapses + 1] = agenda_entry('M', account.lapses_at, reference)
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
