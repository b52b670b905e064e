-- Comes before the scripts that touch decisions: what was used in each local hour, day and month.
--
-- A span holds an amount for each slot: each reason, the value, and each declared resource. They lie in
-- pages, which are fields of `usage`. Decisions are tallied by the quarter hour, which needs no time zone.
-- The latest quarter waits in pages of its own, so that most scripts write one span and not three.

local usage = {}
do
  local QUARTER_SECONDS = 900
  local VALUE_SLOT = -6 -- a reason's is its negative, and a resource's is its index
  local SLOT_BYTES, PAGE_SLOTS, PAGE_BYTES, LARGEST_VALUE = 16, 16, 400, 1e290
  local MOST_SPANS = {[Resets.HOUR] = 1000, [Resets.DAY] = 800, [Resets.MONTH] = 120}
  local MOST_BYTES = 2 ^ 24 -- for each of those
  local WAITING = 'W' -- the field with the waiting quarter, and what its pages' fields start with
  -- A row of `Part.USAGE` is a quarter, a slot and an amount. Nothing corrects what lies in no quarter.
  local ROW, ROW_BYTES, MOST_ROWS, NO_QUARTER = '<dddd', 32, 512, -math.huge
  local tallies, present = {}, nil -- by quarter, and that of the latest new decision

  local function last_page() return math.floor((allocator.resources - VALUE_SLOT - 1) / PAGE_SLOTS) end
  local function quarter_of(time) return math.floor(time / QUARTER_SECONDS) end
  local function new_tally() return {units = {}, billionths = {}} end

  local function tally_of(quarter)
    tallies[quarter] = tallies[quarter] or new_tally()
    return tallies[quarter]
  end

  local function add(tally, slot, units, billionths)
    tally.units[slot] = (tally.units[slot] or 0) + units
    tally.billionths[slot] = (tally.billionths[slot] or 0) + billionths
  end

  -- A value is kept as an amount is, so that taking it back leaves nothing behind.
  local function add_all(tally, sign, value, charge)
    if value > LARGEST_VALUE then value = LARGEST_VALUE end
    if value < -LARGEST_VALUE then value = -LARGEST_VALUE end
    local units_by, billionths_by, fraction, at = tally.units, tally.billionths, value % 1, 1
    local rounded = fraction * BILLION + 0.5
    units_by[VALUE_SLOT] = (units_by[VALUE_SLOT] or 0) + sign * (value - fraction)
    billionths_by[VALUE_SLOT] = (billionths_by[VALUE_SLOT] or 0) + sign * (rounded - rounded % 1)
    while at <= #charge do
      local slot, billionths, units, after = decode(USE, charge, at)
      at = after
      if slot >= TAGGED then at, slot = after + slot - TAGGED, decode('<I4', charge, after) end
      units_by[slot] = (units_by[slot] or 0) + sign * units
      billionths_by[slot] = (billionths_by[slot] or 0) + sign * billionths
    end
  end

  -- Counts a new decision, and what it was given unless it amends another.
  function usage.count(reason, value, charge)
    local now = allocator.now
    if not present or now ~= present.time and quarter_of(now) ~= present.quarter then
      if present then work = work + 3 + last_page() end -- it may begin spans, and drop as many
      present = tally_of(quarter_of(now))
      present.time, present.quarter, present.has_decisions = now, quarter_of(now), true
    end
    present.units[-reason] = (present.units[-reason] or 0) + 1
    if value then add_all(present, 1, value, charge) end
  end

  local function add_rows(rows, sign)
    for at = 1, #rows, ROW_BYTES do
      local quarter, slot, units, billionths = decode(ROW, rows, at)
      add(tally_of(quarter), slot, sign * units, sign * billionths)
    end
    work = work + #rows / ROW_BYTES / 2
  end

  local function own_quarter(decision)
    return decision[Part.USAGE] and NO_QUARTER or quarter_of(time_of(decision.record))
  end

  -- Adds what a decision stands for (sign 1), or takes it back (sign -1). It lies in the decision's own
  -- quarter, unless `Part.USAGE` says where. That is empty if an older release made it and counted nothing.
  function usage.post(decision, sign)
    if (decision[Part.USAGE] or '') ~= '' then return add_rows(decision[Part.USAGE], sign) end
    local quarter, charge = own_quarter(decision), decisions.charge_of(decision)
    if not tallies[quarter] then work = work + 3 end
    work = work + math.min(#charge / USE_BYTES, last_page()) / 2
    add_all(tally_of(quarter), sign, decisions.value_of(decision), charge)
  end

  local function rows_in(quarter, tally, rows)
    for slot, units in pairs(tally.units) do
      if units ~= 0 or tally.billionths[slot] ~= 0 then
        rows[#rows + 1] = {quarter, slot, carried(units, tally.billionths[slot])}
      end
    end
    return rows
  end

  local function rows_of(decision)
    local packed, rows, whole = decision[Part.USAGE] or '', {}, new_tally()
    for at = 1, #packed, ROW_BYTES do rows[#rows + 1] = {decode(ROW, packed, at)} end
    if packed == '' then add_all(whole, 1, decisions.value_of(decision), (decisions.charge_of(decision))) end
    return rows_in(own_quarter(decision), whole, rows)
  end

  -- Posts a value and a charge that continue a decision. As far as it goes, each amount stays in the quarters
  -- that had it, the oldest first, and its growth goes to that of `time`. Gives the `Part.USAGE`, and
  -- whether that says more than that all lies in this quarter.
  function usage.post_after(decision, value, charge, time)
    local earlier, quarter, wanted, kept = rows_of(decision), quarter_of(time), new_tally(), {}
    local forgotten = new_tally()
    add_all(wanted, 1, value, charge)
    for k, row in ipairs(earlier) do
      local its_quarter, slot = row[1], row[2]
      if wanted.units[slot] and its_quarter ~= quarter then
        local units, billionths = least(row[3], row[4], carried(wanted.units[slot], wanted.billionths[slot]))
        add(wanted, slot, -units, -billionths)
        if its_quarter == NO_QUARTER or #earlier - k >= MOST_ROWS then
          add(forgotten, slot, units, billionths)
          add(tally_of(its_quarter), slot, units, billionths)
        elseif units ~= 0 or billionths ~= 0 then
          kept[#kept + 1] = {its_quarter, slot, units, billionths}
        end
      end
    end
    local rows = rows_in(NO_QUARTER, forgotten, {})
    for _, row in ipairs(kept) do rows[#rows + 1] = row end
    local is_apart = #rows > 0
    for k, row in ipairs(rows_in(quarter, wanted, rows)) do rows[k] = encode(ROW, unpack(row)) end
    rows = #rows > 0 and table.concat(rows) or encode(ROW, quarter, VALUE_SLOT, 0, 0)
    add_rows(rows, 1)
    return rows, is_apart
  end

  -- Posts a decision's final value and charge, once what it had has been taken back.
  function usage.correct(decision, value, charge)
    if (decision[Part.USAGE] or '') == '' then
      work = work + math.min(#charge / USE_BYTES, last_page()) / 2
      return add_all(tally_of(own_quarter(decision)), 1, value, charge)
    end
    local rows = usage.post_after(decision, value, charge, time_of(decision.record))
    decisions.append(decision, Part.USAGE, rows)
  end

  local function page_fields(prefix)
    local fields = {}
    for page = 0, last_page() do fields[page + 1] = prefix .. encode('<I4', page) end
    return fields
  end

  local function amounts_in(page) return {decode('<' .. string.rep('d', #page / 8), page)} end

  local function add_to_pages(prefix, tally)
    local slots_by_page, fields, billionths_by = {}, {}, tally.billionths
    for slot in pairs(tally.units) do
      local first = slot - (slot - VALUE_SLOT) % PAGE_SLOTS
      local slots = slots_by_page[first]
      if slots then
        slots[#slots + 1] = slot
      else
        fields[#fields + 1] = prefix .. encode('<I4', (first - VALUE_SLOT) / PAGE_SLOTS)
        slots_by_page[first] = {slot, field = fields[#fields]}
      end
    end
    store.read_ahead(Keys.usage, fields, {}, true)
    -- Only the stretch that changes is decoded, since among many resources that is mostly one slot.
    for first, slots in pairs(slots_by_page) do
      local lowest, highest = math.min(unpack(slots)), math.max(unpack(slots))
      local page = store.get(Keys.usage, slots.field) or ''
      local missing = SLOT_BYTES * math.min(PAGE_SLOTS, allocator.resources - first) - #page
      if missing > 0 then page = page .. string.rep('\0', missing) end
      local shape, before = '<' .. string.rep('dd', highest - lowest + 1), SLOT_BYTES * (lowest - first)
      local amounts = {decode(shape, page, before + 1)}
      local after = table.remove(amounts)
      for k = 1, #slots do
        local slot = slots[k]
        local at = 2 * (slot - lowest) + 1
        local billionths = amounts[at + 1] + (billionths_by[slot] or 0)
        local rest = billionths % BILLION
        amounts[at], amounts[at + 1] = amounts[at] + tally.units[slot] + (billionths - rest) / BILLION, rest
      end
      store.put(Keys.usage, slots.field, sub(page, 1, before) .. encode(shape, unpack(amounts)) .. sub(page, after))
    end
  end

  -- The numbers of a calendar's spans, in the order in which they were begun.
  local function index_of(kind) return store.get(Keys.usage, string.char(kind)) or '' end

  local function begin(kind, number)
    local index = index_of(kind) .. encode('<d', number)
    local most = math.min(MOST_SPANS[kind], math.max(MOST_BYTES / PAGE_BYTES / (last_page() + 1), 2))
    for _ = 1, math.min(#index / 8 - math.floor(most), 2) do
      for _, field in ipairs(page_fields(string.char(kind) .. sub(index, 1, 8))) do
        store.put(Keys.usage, field, false)
      end
      index = sub(index, 9)
    end
    store.put(Keys.usage, string.char(kind), index)
  end

  -- Only a new decision begins a span. One that has been dropped takes any correction, and stays dropped.
  local function add_to_spans(quarter, tally)
    for kind in pairs(MOST_SPANS) do
      local number = number_at(kind, quarter * QUARTER_SECONDS)
      local prefix = encode('<Bd', kind, number)
      local is_kept = store.get(Keys.usage, prefix .. encode('<I4', 0))
      if tally.has_decisions and not is_kept then begin(kind, number) end
      if tally.has_decisions or is_kept then add_to_pages(prefix, tally) end
    end
  end

  local function stop_waiting(quarter)
    local tally, fields = tally_of(quarter), page_fields(WAITING)
    tally.has_decisions = true
    store.read_ahead(Keys.usage, fields, {}, true)
    for page, field in ipairs(fields) do
      local amounts = amounts_in(store.get(Keys.usage, field) or '')
      for at = 1, #amounts - 1, 2 do
        if amounts[at] ~= 0 or amounts[at + 1] ~= 0 then
          add(tally, VALUE_SLOT + (page - 1) * PAGE_SLOTS + (at - 1) / 2, amounts[at], amounts[at + 1])
        end
      end
      if #amounts > 1 then store.put(Keys.usage, field, false) end
    end
  end

  -- With `lets_none_wait`, the spans then hold everything.
  function usage.save(lets_none_wait)
    tallies[NO_QUARTER] = nil
    if not (next(tallies) or lets_none_wait) then return end
    local stored = store.get(Keys.usage, WAITING)
    local waited = stored and decode('<d', stored)
    local waits = not lets_none_wait and (present and present.quarter or waited)
    if waits ~= waited then
      if waited then stop_waiting(waited) end
      store.put(Keys.usage, WAITING, waits and encode('<d', waits))
    end
    local quarters = {}
    for quarter in pairs(tallies) do quarters[#quarters + 1] = quarter end
    table.sort(quarters)
    -- A correction may come before the decisions of its span, so those go first.
    for _, has_decisions in ipairs({true, false}) do
      for _, quarter in ipairs(quarters) do
        if quarter ~= waits and has_decisions == (tallies[quarter].has_decisions or false) then
          add_to_spans(quarter, tallies[quarter])
        end
      end
    end
    if tallies[waits] then add_to_pages(WAITING, tallies[waits]) end
    tallies, present = {}, nil
  end

  -- The spans with these numbers, as many as one script may read. Each is its number and its pages.
  function usage.spans(kind, first, last)
    local numbers, found = amounts_in(index_of(kind)), {}
    numbers[#numbers] = nil
    table.sort(numbers)
    for _, number in ipairs(numbers) do
      if number >= first and number <= last then
        if #found * (last_page() + 1) > 4000 then return found, true end
        local fields = page_fields(encode('<Bd', kind, number))
        store.read_ahead(Keys.usage, fields, {}, true)
        for k, field in ipairs(fields) do fields[k] = store.get(Keys.usage, field) or '' end
        found[#found + 1] = {number, fields}
      end
    end
    return found, false
  end
end
