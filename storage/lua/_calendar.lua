-- Comes before every script: which minute, hour, day, week, month or year a time lies in.
-- It is the twin of `service/core/calendar.py`, which also gives it the offsets of the allocator's time zone.

local number_at, set_zone
do
  local OFFSET, OFFSET_BYTES = '<di4', 12 -- from when it holds, and the seconds ahead of UTC
  local offsets, hour_offsets

  function set_zone(...) offsets, hour_offsets = ... end

  local function offset_at(rows, time)
    local low, high = 0, #rows / OFFSET_BYTES - 1
    while low < high do
      local middle = math.ceil((low + high) / 2)
      if decode(OFFSET, rows, middle * OFFSET_BYTES + 1) <= time then low = middle else high = middle - 1 end
    end
    return (select(2, decode(OFFSET, rows, low * OFFSET_BYTES + 1)))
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

  function number_at(kind, time)
    if kind == Resets.MINUTE then return math.floor(time / 60) end
    if not offsets then
      offsets, hour_offsets = unpack(redis.call('HMGET', META, 'offsets', 'hour_offsets'))
      offsets = offsets or redis.call('HGET', META, 'zone') or encode(OFFSET, 0, 0) -- of formats 2 and 1
    end
    if kind == Resets.HOUR then
      local ahead = hour_offsets and offset_at(hour_offsets, time) or offset_at(offsets, time) % 3600
      return math.floor((time + ahead) / 3600)
    end
    local day = math.floor((time + offset_at(offsets, time)) / 86400)
    if kind == Resets.DAY then return day end
    if kind == Resets.WEEK then return math.floor((day + 3) / 7) end
    return kind == Resets.MONTH and month_of(day) or math.floor(month_of(day) / 12)
  end
end
