-- Comes before the scripts that touch balances: the amounts of an account that keeps its own spans.
--
-- That is a rolling limit's, or one whose calendar has a start of its own. Such a span's id is the time until
-- which it counts. A slice is what it holds (a place in an account's notes, or USED), a span and an amount.

local BILLION, USED = 1000000000, 0

local function carried(units, billionths)
  local rest = billionths % BILLION
  return units + (billionths - rest) / BILLION, rest
end

local slices = {}
do
  local SLICE, SLICE_BYTES = 'BddI4', 21

  -- As one flat list, less those that a clock beyond doubt has passed.
  function slices.read(stored)
    local list, count, passed = {decode('<' .. string.rep(SLICE, #stored / SLICE_BYTES), stored)}, 0, trusted_time()
    for k = 1, #list - 1, 4 do
      if list[k + 1] > passed then
        for offset = 0, 3 do list[count + 1 + offset] = list[k + offset] end
        count = count + 4
      end
    end
    for k = #list, count + 1, -1 do list[k] = nil end
    return list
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
    list[count + 1], list[count + 2], list[count + 3], list[count + 4] = what, span, carried(units, billionths)
    return true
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
