-- Comes before `_usage.lua`: the hours, days and months of usage, as they are stored.
--
-- A span holds an amount for each slot: each reason, the value, and each declared resource. They lie in
-- pages, which are fields of `usage`. A tally has the `units` and the `billionths` to add, each by slot.

local VALUE_SLOT = -6 -- a reason's is its negative, and a resource's is its index

local pages = {}
do
  local SLOT_BYTES, PAGE_SLOTS, PAGE_BYTES = 16, 16, 400
  local MOST_SPANS = {[Resets.HOUR] = 1000, [Resets.DAY] = 800, [Resets.MONTH] = 120}
  local MOST_BYTES = 2 ^ 24 -- for each of those

  local function last_page() return math.floor((allocator.resources - VALUE_SLOT - 1) / PAGE_SLOTS) end
  pages.last = last_page

  local function page_fields(prefix)
    local fields = {}
    for page = 0, last_page() do fields[page + 1] = prefix .. encode('<I4', page) end
    return fields
  end

  local function amounts_in(page) return {decode('<' .. string.rep('d', #page / 8), page)} end

  function pages.add(prefix, tally)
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
  function pages.add_to_spans(time, tally)
    for kind in pairs(MOST_SPANS) do
      local number = number_at(kind, time)
      local prefix = encode('<Bd', kind, number)
      local is_kept = store.get(Keys.usage, prefix .. encode('<I4', 0))
      if tally.has_decisions and not is_kept then begin(kind, number) end
      if tally.has_decisions or is_kept then pages.add(prefix, tally) end
    end
  end

  -- Deletes some pages, and calls `found` with each slot and amount that they had.
  function pages.take(prefix, found)
    local fields = page_fields(prefix)
    store.read_ahead(Keys.usage, fields, {}, true)
    for page, field in ipairs(fields) do
      local amounts = amounts_in(store.get(Keys.usage, field) or '')
      for at = 1, #amounts - 1, 2 do
        if amounts[at] ~= 0 or amounts[at + 1] ~= 0 then
          found(VALUE_SLOT + (page - 1) * PAGE_SLOTS + (at - 1) / 2, amounts[at], amounts[at + 1])
        end
      end
      if #amounts > 1 then store.put(Keys.usage, field, false) end
    end
  end

  -- The spans with these numbers, as many as one script may read. Each is its number and its pages.
  function pages.of_spans(kind, first, last)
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
