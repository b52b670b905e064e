-- Comes before every script: which minute, hour, day, week, month or year a time lies in.
-- It is the twin of `service/core/calendar.py`, which also gives it the offsets of the allocator's time zone.

local decode, encode, sub = struct.unpack, struct.pack, string.sub

-- What resets a resource, or ends a period.
local PERIOD, NEVER, LAST_RESET = 0, 1, 6
local span_at, longest_span_seconds
do
  local MINUTE, HOUR, DAY, WEEK, MONTH = 2, 3, 4, 5, 6
  local OFFSET, OFFSET_BYTES = '<di4', 12 -- from when it holds, and the seconds ahead of UTC

  local function offset_at(zone, time)
    local low, high = 0, #zone / OFFSET_BYTES - 1
    while low < high do
      local middle = math.ceil((low + high) / 2)
      if decode(OFFSET, zone, middle * OFFSET_BYTES + 1) <= time then low = middle else high = middle - 1 end
    end
    return (select(2, decode(OFFSET, zone, low * OFFSET_BYTES + 1)))
  end

  -- Both count from 1970. Years are reckoned from March, so that a leap day is the last of its year.
  local function month_of(day)
    local floor, days = math.floor, day + 719468
    local centuries = floor((4 * days + 3) / 146097)
    days = days - floor(146097 * centuries / 4)
    local years = floor((4 * days + 3) / 1461)
    days = days - floor(1461 * years / 4)
    return (100 * centuries + years - 1970) * 12 + floor((5 * days + 2) / 153) + 2
  end

  function span_at(zone, kind, time)
    if kind == MINUTE then return math.floor(time / 60) end
    local offset = offset_at(zone, time)
    -- An hour that the clocks repeat is two hours.
    if kind == HOUR then return math.floor((time + offset % 3600) / 3600) end
    local day = math.floor((time + offset) / 86400)
    if kind == DAY then return day end
    if kind == WEEK then return math.floor((day + 3) / 7) end
    return kind == MONTH and month_of(day) or math.floor(month_of(day) / 12)
  end

  function longest_span_seconds(kind) return ({60, 5400, 26 * 3600, 170 * 3600, 746 * 3600})[kind - NEVER] end
end
