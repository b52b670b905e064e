-- Comes before every script: the allocator's time, and what its passing resets.
--
-- Time first moves in memory alone, where a period or a span that is not yet stored reads as empty. So a dry
-- run, a refused call and a read on a Redis that takes no writes all see the present, and change nothing.

local look, move_to, set_clock, follow_calendar, period_at, is_turning, store_time
do
  -- Whether requests set the clock, the calendar of periods, and whether a season stands in for a retention.
  -- Then the clock, whether it has been set yet, a period's number less its window's, and the tick.
  local TIMING = '<BBBdBdd'
  -- For each calendar that a resource follows: its kind, the present span, and the tick at which that began.
  local SPAN = '<Bdd'
  local UTC = encode('<di4', 0, 0)

  local function read_timing(allocator)
    local timing = allocator.timing
    local by_requests, every, has_season, now, is_set, shift, tick, at = decode(TIMING, timing)
    allocator.by_requests = by_requests == 1
    allocator.every = every ~= PERIOD and every
    allocator.has_season = has_season == 1
    allocator.is_set = is_set == 1
    allocator.shift = shift
    allocator.tick = tick
    if allocator.by_requests then allocator.now = now end
    while at <= #timing do
      local kind, number, began
      kind, number, began, at = decode(SPAN, timing, at)
      allocator.spans[kind] = {number = number, began = began}
    end
    if allocator.every or next(allocator.spans) then
      allocator.zone = redis.call('HGET', META, 'zone') or UTC
    end
  end

  local function packed_timing(allocator)
    local function bit(flag) return flag and 1 or 0 end
    local now = allocator.by_requests and allocator.now or 0
    local packed = encode(TIMING, bit(allocator.by_requests), allocator.every or PERIOD,
      bit(allocator.has_season), now, bit(allocator.is_set), allocator.shift, allocator.tick)
    for kind = NEVER + 1, LAST_RESET do
      local span = allocator.spans[kind]
      if span then packed = packed .. encode(SPAN, kind, span.number, span.began) end
    end
    return packed
  end

  local function window_at(allocator, time)
    if allocator.every then return span_at(allocator.zone, allocator.every, time) end
    return allocator.window_seconds and math.floor((time - allocator.window_start) / allocator.window_seconds)
  end

  function period_at(allocator, time)
    local window = window_at(allocator, time)
    return window and window + allocator.shift or allocator.period
  end

  local function generation_at(allocator, time)
    return allocator.retention and math.floor(time / allocator.retention) or 0
  end

  function is_turning(allocator, time)
    for kind, span in pairs(allocator.spans) do
      if span_at(allocator.zone, kind, time) > span.number then return true end
    end
    return period_at(allocator, time) > allocator.period
      or generation_at(allocator, time) > allocator.generation
  end

  -- Nothing moves back, even if Redis's clock does.
  function move_to(allocator, now)
    allocator.now = now
    allocator.period = math.max(allocator.period, period_at(allocator, now))
    allocator.generation = math.max(allocator.generation, generation_at(allocator, now))
    local tick = allocator.tick + 1
    for kind, span in pairs(allocator.spans) do
      local number = span_at(allocator.zone, kind, now)
      if number > span.number then
        allocator.spans[kind] = {number = number, began = tick, is_unstored = true}
        allocator.tick = tick
      end
    end
  end

  -- Gives the present period and spans new dates, and keeps what they have used.
  function set_clock(allocator, now)
    if allocator.every or allocator.window_seconds and allocator.is_set then
      allocator.shift = allocator.period - window_at(allocator, now)
    end
    for kind, span in pairs(allocator.spans) do span.number = span_at(allocator.zone, kind, now) end
    local generation = generation_at(allocator, now)
    allocator.generation = generation + (generation - allocator.generation) % 2 -- its key stays the same
    allocator.stored_generation = allocator.generation
    allocator.is_redated = true
    allocator.is_set = true
    move_to(allocator, now)
  end

  function follow_calendar(allocator, kind)
    allocator.timing = allocator.timing or ''
    allocator.zone = allocator.zone or redis.call('HGET', META, 'zone') or UTC
    allocator.spans[kind] = allocator.spans[kind]
      or {number = span_at(allocator.zone, kind, allocator.now), began = 0}
  end

  function look()
    local allocator = read_allocator()
    allocator.stored_period = allocator.period
    allocator.stored_generation = allocator.generation
    allocator.now = allocator.wall
    allocator.spans = {}
    allocator.shift = 1
    allocator.tick = 0
    allocator.is_set = true
    if allocator.timing then read_timing(allocator) end
    if allocator.is_set then
      move_to(allocator, allocator.now)
    elseif not allocator.by_requests then
      set_clock(allocator, allocator.now)
    end
    return allocator
  end

  local function store_period(allocator)
    local limits = redis.call('GET', limits_key(allocator.stored_period))
    will_call('HSET', 'SET', 'APPEND')
    for period = math.max(allocator.stored_period + 1, allocator.period - 1), allocator.period do
      clear_period(allocator, period, limits)
    end
    redis.call('HSET', META, 'period', digits(allocator.period))
    allocator.stored_period = allocator.period
  end

  -- A generation lasts as long as the retention, so all records of the one before last have expired.
  local function store_generation(allocator)
    will_call('HSET')
    local first = math.max(allocator.stored_generation + 1, allocator.generation - 1)
    for generation = first, allocator.generation do
      clear_hash(records_key(0, generation))
      clear_hash(records_key(1, generation))
    end
    redis.call('HSET', META, 'generation', digits(allocator.generation))
    allocator.stored_generation = allocator.generation
  end

  function store_time(allocator)
    local timing = allocator.timing and packed_timing(allocator)
    if timing ~= allocator.timing then will_call('HSET', 'UNLINK') end
    if allocator.period > allocator.stored_period then store_period(allocator) end
    if allocator.generation > allocator.stored_generation or allocator.is_redated then
      store_generation(allocator)
    end
    if timing == allocator.timing then return end
    for kind, span in pairs(allocator.spans) do
      if span.is_unstored then clear_hash(spent_key(kind)) end
      span.is_unstored = false
    end
    redis.call('HSET', META, 'timing', timing)
    allocator.timing = timing
  end
end

-- Under `clock: requests`, takes a time that a request has stated.
local function hear_time(allocator, time)
  if not allocator.is_set then
    set_clock(allocator, time)
  elseif time > allocator.now then
    move_to(allocator, time)
  end
end

-- A script that only reads goes on if Redis refuses its housekeeping.
local function catch_up(step, ...)
  if READS_ONLY then return (pcall(step, ...)) end
  step(...)
  return true
end

local function look_at_revision(revision)
  local allocator = look()
  if allocator.revision ~= revision then refuse('stale') end
  return allocator
end

local function open(revision)
  local allocator = revision and look_at_revision(revision) or look()
  catch_up(store_time, allocator)
  return allocator
end

-- For work that outlives revisions, but not a delete and a new create under the same name.
local function open_incarnation(uid)
  local allocator = open()
  if allocator.uid ~= uid then refuse('unknown_allocator') end
  return allocator
end

local function read_counters(allocator, period)
  if period > allocator.stored_period then return string.rep('\0', COUNTERS_BYTES) end
  return redis.call('GETRANGE', used_key(period), 0, COUNTERS_BYTES - 1)
end
