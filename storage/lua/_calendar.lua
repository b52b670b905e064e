-- Comes before every script: which minute, hour, day, week, month or year a time lies in.
-- It is the twin of `service/core/calendar.py`, which also gives it the offsets of the allocator's time zone.

local number_at, span_from, set_zone
do
  local OFFSET, OFFSET_BYTES = '<di4', 12 -- from when it holds, and the seconds ahead of UTC
  local offsets, hour_offsets

  function set_zone(...) offsets, hour_offsets = ... end

  local function read_zone()
    if offsets then return end
    offsets, hour_offsets = unpack(redis.call('HMGET', META, 'offsets', 'hour_offsets'))
    offsets = offsets or redis.call('HGET', META, 'zone') or encode(OFFSET, 0, 0) -- of formats 2 and 1
  end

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
    read_zone()
    if kind == Resets.HOUR then
      local ahead = hour_offsets and offset_at(hour_offsets, time) or offset_at(offsets, time) % 3600
      return math.floor((time + ahead) / 3600)
    end
    local day = math.floor((time + offset_at(offsets, time)) / 86400)
    if kind == Resets.DAY then return day end
    if kind == Resets.WEEK then return math.floor((day + 3) / 7) end
    return kind == Resets.MONTH and month_of(day) or math.floor(month_of(day) / 12)
  end

  local function first_day_of(month)
    local floor, years = math.floor, math.floor((month - 2) / 12) + 1970
    local leap_days = floor(years / 4) - floor(years / 100) + floor(years / 400)
    return 365 * years + leap_days + floor((153 * ((month - 2) % 12) + 2) / 5) - 719468
  end

  -- A time that the clocks repeat is the first, and one that they skip has the offset from before.
  local function from_local(time)
    local before, after = offset_at(offsets, time - 86400), offset_at(offsets, time + 86400)
    local is_after = offset_at(offsets, time - before) ~= before and offset_at(offsets, time - after) == after
    return time - (is_after and after or before)
  end

  -- For a calendar that counts from a local `start`: the number of a time's span, and when that ends.
  function span_from(start, kind, time)
    read_zone()
    local usual_seconds = ({60, 3600, 86400, 604800, 2629800, 31557600})[kind - 1]
    local function beginning(number)
      if kind <= Resets.HOUR then return from_local(start) + number * usual_seconds end
      if kind <= Resets.WEEK then return from_local(start + number * usual_seconds) end
      local day = math.floor(start / 86400)
      local month = month_of(day) + number * (kind == Resets.YEAR and 12 or 1)
      day = math.min(first_day_of(month) + day - first_day_of(month_of(day)), first_day_of(month + 1) - 1)
      return from_local(day * 86400 + start % 86400)
    end
    local number = math.floor((time - start) / usual_seconds)
    while beginning(number) > time do number = number - 1 end
    while beginning(number + 1) <= time do number = number + 1 end
    return number, beginning(number + 1), usual_seconds
  end
end
