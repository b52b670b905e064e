-- Comes before the scripts that touch decisions: what was used in each local hour, day and month.
--
-- Decisions are tallied by the quarter hour, which needs no time zone. The latest quarter waits in pages of
-- its own, so that most scripts write one span and not three. Its charges first wait in a list, as they are,
-- since among many resources each use would rewrite a page.

local usage = {}
do
  local QUARTER_SECONDS, LARGEST_VALUE = 900, 1e290
  -- The field with the waiting quarter and its list's entries and bytes. Its pages' fields start likewise.
  local WAITING, WAITING_SHAPE = 'W', '<dI4I4'
  -- An entry has the lines that one script took back, and then those that it added.
  local ENTRY, ENTRY_BYTES, LISTED_BYTES_PER_RESOURCE, MOST_LISTED_BYTES = '<I4c0c0', 64, 64, 2 ^ 17
  -- A row of `Part.USAGE` is a quarter, a slot and an amount. Nothing corrects what lies in no quarter.
  local ROW, ROW_BYTES, MOST_ROWS, NO_QUARTER = '<dddd', 32, 512, -math.huge
  local tallies, present = {}, nil -- by quarter, and that of the latest new decision

  local function quarter_of(time) return math.floor(time / QUARTER_SECONDS) end

  -- Under 1 and -1 it has the charges that it has yet to add, and to take back.
  local function new_tally() return {units = {}, billionths = {}, [1] = {}, [-1] = {}} end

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
    local unsummed = tally[sign]
    unsummed[#unsummed + 1] = charge
    if not value then return end
    if value > LARGEST_VALUE then value = LARGEST_VALUE end
    if value < -LARGEST_VALUE then value = -LARGEST_VALUE end
    local units_by, billionths_by, fraction = tally.units, tally.billionths, value % 1
    local rounded = fraction * BILLION + 0.5
    units_by[VALUE_SLOT] = (units_by[VALUE_SLOT] or 0) + sign * (value - fraction)
    billionths_by[VALUE_SLOT] = (billionths_by[VALUE_SLOT] or 0) + sign * (rounded - rounded % 1)
  end

  local function add_lines(tally, sign, lines)
    local units_by, billionths_by, at, size = tally.units, tally.billionths, 1, #lines
    while at <= size do
      local slot, billionths, units, after = decode(USE, lines, at)
      at = after
      if slot >= TAGGED then at, slot = after + slot - TAGGED, decode('<I4', lines, after) end
      units_by[slot] = (units_by[slot] or 0) + sign * units
      billionths_by[slot] = (billionths_by[slot] or 0) + sign * billionths
    end
  end

  local function take_lines(tally)
    local taken, added = table.concat(tally[-1]), table.concat(tally[1])
    tally[-1], tally[1] = {}, {}
    return taken, added
  end

  -- What is taken back goes first, so that no sum is larger than the span's own, before or after.
  local function add_entry(tally, taken, added)
    add_lines(tally, -1, taken)
    add_lines(tally, 1, added)
  end

  local function summed(tally)
    add_entry(tally, take_lines(tally))
    return tally
  end

  -- Counts a new decision, and what it was given unless it amends another.
  function usage.count(reason, value, charge)
    local now = allocator.now
    if not present or now ~= present.time and quarter_of(now) ~= present.quarter then
      if present then work = work + 3 + pages.last() end -- it may begin spans, and drop as many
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

  local function own_tally(decision, charge_bytes)
    local quarter = own_quarter(decision)
    work = work + math.min(charge_bytes / USE_BYTES, pages.last()) / 2 + (tallies[quarter] and 0 or 3)
    return tallies[quarter] or tally_of(quarter)
  end

  -- Adds what a decision stands for (sign 1), or takes it back (sign -1). It lies in the decision's own
  -- quarter, unless `Part.USAGE` says where. That is empty if an older release made it and counted nothing.
  function usage.post(decision, sign)
    if (decision[Part.USAGE] or '') ~= '' then return add_rows(decision[Part.USAGE], sign) end
    local charge = decisions.charge_of(decision)
    add_all(own_tally(decision, #charge), sign, decisions.value_of(decision), charge)
  end

  local function rows_in(quarter, tally, rows)
    for slot, units in pairs(summed(tally).units) do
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
    summed(wanted)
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

  -- Posts a decision's final value and charge, in place of those that it had unless it was released.
  function usage.correct(decision, value, charge, value_before, charge_before)
    if (decision[Part.USAGE] or '') ~= '' then
      if value_before then usage.post(decision, -1) end
      local rows = usage.post_after(decision, value, charge, time_of(decision.record))
      return decisions.append(decision, Part.USAGE, rows)
    end
    local tally = own_tally(decision, #charge + #charge_before)
    if value_before then add_all(tally, -1, value ~= value_before and value_before, charge_before) end
    add_all(tally, 1, value ~= value_before and value, charge)
  end

  local function entry_field(number) return encode('<c1I4', 'L', number) end

  local function empty_list(tally, entries)
    local fields = {}
    for number = 1, entries do fields[number] = entry_field(number) end
    store.read_ahead(Keys.usage, fields, {})
    for _, field in ipairs(fields) do
      local entry = store.get(Keys.usage, field)
      local taken, added_at = decode('<I4c0', entry)
      add_entry(tally, taken, sub(entry, added_at))
      store.put(Keys.usage, field, false)
    end
  end

  local function stop_waiting(tally, entries)
    tally.has_decisions = true
    pages.take(WAITING, function(...) add(tally, ...) end)
    empty_list(tally, entries)
  end

  -- Gives the entries and bytes that the list then has.
  local function add_to_waiting(tally, entries, bytes)
    local taken, added = take_lines(tally)
    bytes = bytes + ENTRY_BYTES + #taken + #added
    if bytes > math.min(allocator.resources * LISTED_BYTES_PER_RESOURCE, MOST_LISTED_BYTES) then
      empty_list(tally, entries)
      add_entry(tally, taken, added)
      entries, bytes = 0, 0
    else
      entries = entries + 1
      store.put(Keys.usage, entry_field(entries), encode(ENTRY, #taken, taken, added))
    end
    pages.add(WAITING, tally)
    return entries, bytes
  end

  -- With `lets_none_wait`, the spans then hold everything.
  function usage.save(lets_none_wait)
    tallies[NO_QUARTER] = nil
    if not (next(tallies) or lets_none_wait) then return end
    local stored, waited, entries, bytes = store.get(Keys.usage, WAITING), nil, 0, 0
    if stored then waited, entries, bytes = decode(WAITING_SHAPE, stored) end
    local waits = not lets_none_wait and (present and present.quarter or waited)
    if waited and waits ~= waited then
      stop_waiting(tally_of(waited), entries)
      entries, bytes = 0, 0
    end
    local quarters = {}
    for quarter in pairs(tallies) do quarters[#quarters + 1] = quarter end
    table.sort(quarters)
    -- A correction may come before the decisions of its span, so those go first.
    for _, has_decisions in ipairs({true, false}) do
      for _, quarter in ipairs(quarters) do
        if quarter ~= waits and has_decisions == (tallies[quarter].has_decisions or false) then
          pages.add_to_spans(quarter * QUARTER_SECONDS, summed(tallies[quarter]))
        end
      end
    end
    if tallies[waits] then entries, bytes = add_to_waiting(tallies[waits], entries, bytes) end
    local waiting = waits and encode(WAITING_SHAPE, waits, entries, bytes) or false
    if waiting ~= stored then store.put(Keys.usage, WAITING, waiting) end
    tallies, present = {}, nil
  end
end
