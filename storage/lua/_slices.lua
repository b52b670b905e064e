-- Comes before the scripts that touch balances: the amounts of an account that keeps its own spans.
--
-- That is a rolling limit's, or one whose calendar has a start of its own. Such a span's id is the time until
-- which it counts. A slice is what it holds, a span and an amount.

local BILLION = 1000000000
-- What a slice holds. All but the first are also places in an account's notes: its extra, how much of its use
-- is final, for a family its members, and its credit.
local USED, EXTRA, FINAL, MEMBERS, CREDIT = 0, 1, 3, 5, 6

local function carried(units, billionths)
  local rest = billionths % BILLION
  return units + (billionths - rest) / BILLION, rest
end

local function least(units, billionths, other_units, other_billionths)
  if other_units < units or other_units == units and other_billionths < billionths then
    return other_units, other_billionths
  end
  return units, billionths
end

local slices = {next_turn = math.huge} -- when the first of the present ones in this script ends
do
  local SLICE, SLICE_BYTES = 'BddI4', 21
  local ROLLING_SLICES = 60

  -- The span at a time, or in the present, and its usual length. `number` is that length, or a local start.
  function slices.span_of(kind, number, time)
    local turns_at, length, _
    if kind == Resets.ROLLING then
      local each = number / ROLLING_SLICES
      turns_at, length = (math.floor((time or allocator.now) / each) + 1) * each, number
    else
      _, turns_at, length = span_from(number, kind - Resets.FROM_START, time or allocator.now)
    end
    if not time then slices.next_turn = math.min(slices.next_turn, turns_at) end
    return turns_at + (kind == Resets.ROLLING and length or 0), length
  end

  -- As one flat list, less those that a clock beyond doubt has passed.
  function slices.read(stored)
    local list = {decode('<' .. string.rep(SLICE, #stored / SLICE_BYTES), stored)}
    local count, passed = 0, trusted_time()
    for k = 1, #list - 1, 4 do
      if list[k + 1] > passed then
        for offset = 0, 3 do list[count + 1 + offset] = list[k + offset] end
        count = count + 4
      end
    end
    for k = #list, count + 1, -1 do list[k] = nil end
    return list
  end

  -- Sets an account's use and notes from the slices that count now.
  function slices.sum(account)
    local list, notes = account.slices, {0, 0, 0, 0, 0, 0, 0}
    account.units, account.billionths, account.notes, account.is_noted = 0, 0, notes, true
    for k = 1, #list, 4 do
      local what = list[k + 1] > allocator.now and list[k]
      if what == USED then
        account.units, account.billionths =
          carried(account.units + list[k + 2], account.billionths + list[k + 3])
      elseif what == MEMBERS then
        notes[MEMBERS] = list[k + 2]
      elseif what then
        notes[what], notes[what + 1] = carried(notes[what] + list[k + 2], notes[what + 1] + list[k + 3])
      end
    end
    account.summed_at = allocator.now
  end

  -- Gives false, and does nothing, if use would be taken from a span that holds none.
  function slices.add(list, what, span, units, billionths)
    for k = #list - 3, 1, -4 do
      if list[k + 1] == span and list[k] == what then
        list[k + 2], list[k + 3] = carried(list[k + 2] + units, list[k + 3] + billionths)
        return true
      end
    end
    if what == USED and units + billionths / BILLION < 0 then return false end
    local count = #list
    list[count + 1], list[count + 2] = what, span
    list[count + 3], list[count + 4] = carried(units, billionths)
    return true
  end

  -- Those from a time that the clock has since gone far back from count for one span more. Gives whether any
  -- do.
  function slices.redate(list, span, length)
    local has_changed = false
    for k = 2, clock.doubted_from and 0 or #list, 4 do
      if list[k] > span + 2 * length and list[k] < math.huge then
        local units, billionths = list[k + 1], list[k + 2]
        list[k + 1], list[k + 2], has_changed = 0, 0, true
        slices.add(list, list[k - 1], span, units, billionths)
      end
    end
    return has_changed
  end

  -- The first and the last end among those that hold anything, or nil.
  function slices.ends(list, what)
    local first, last
    for k = 1, #list, 4 do
      local span = list[k + 1]
      if (list[k + 2] ~= 0 or list[k + 3] ~= 0) and span < math.huge and (what or list[k]) == list[k] then
        first, last = math.min(first or span, span), math.max(last or span, span)
      end
    end
    return first, last
  end

  function slices.packed(list)
    local kept, count = {}, 0
    for k = 1, #list, 4 do
      if list[k + 2] ~= 0 or list[k + 3] ~= 0 then
        for offset = 0, 3 do kept[count + 1 + offset] = list[k + offset] end
        count = count + 4
      end
    end
    return count > 0 and encode('<' .. string.rep(SLICE, count / 4), unpack(kept))
  end
end
