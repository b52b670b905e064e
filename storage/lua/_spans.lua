-- Comes before every script: the allocator's clock, and the spans that its passing begins.
--
-- The period and each calendar have a present span: its `number` by the calendar, its `id` in charges, and
-- the `side` whose keys hold it. The `last` one may still lie on the other side. Ids only grow.
--
-- Time first moves in memory alone. So a dry run, a refused call and a read on a Redis that takes no writes
-- all see the present, and change nothing.
--
-- A clock that requests set is in doubt once it has leapt, until a second request agrees. Meanwhile nothing
-- is thrown away, and a request that lags is decided at its own time, against the spans from before as well.

local allocator, clock
local spans = {}
do
  local LEAP_SECONDS = 3 * 86400
  local stored_side

  local function span_number(kind, time)
    if kind == Resets.PERIOD and clock.start then return (span_from(clock.start, clock.every, time)) end
    if kind ~= Resets.PERIOD or clock.every then
      return number_at(kind == Resets.PERIOD and clock.every or kind, time)
    end
    local seconds = allocator.window_seconds
    return seconds and math.floor((time - allocator.window_start) / seconds) or -math.huge
  end

  local function generation_at(time)
    return allocator.retention and math.floor(time / allocator.retention) or 0
  end

  local function empty_side(kind, side)
    store.empty(spent_key(kind, side))
    if kind ~= Resets.PERIOD then return end
    for _, key in ipairs({used_key(side), records_key(side, 0), records_key(side, 1)}) do store.empty(key) end
  end

  -- The period before the present one stays, since its decisions can still be settled.
  local function forget_last(kind, span)
    if clock.doubted_from or not span.last then return end
    span.last_number = nil
    if span.is_joined or kind == Resets.PERIOD and span.last == span.id - 1 then return end
    span.last = nil
    empty_side(kind, 1 - span.side)
  end

  function spans.begin(kind, id, last_number)
    local span = clock.spans[kind]
    span.last, span.last_number, span.is_joined = span.id, last_number, nil
    span.id, span.side = id, 1 - span.side
    empty_side(kind, span.side)
    forget_last(kind, span)
    allocator.period, allocator.is_changed = clock.spans[Resets.PERIOD].id, true
  end

  -- No span goes back, even if Redis's clock does.
  local function move_to(now)
    allocator.now = now
    if clock.by_requests then clock.now = now end
    for kind, span in pairs(clock.spans) do
      local before, number = span.number, span_number(kind, now)
      if number > before then
        span.number, allocator.is_changed = number, true
        if kind ~= Resets.PERIOD then clock.last_id = clock.last_id + 1 end
        local id = kind == Resets.PERIOD and number + clock.shift or clock.last_id
        if id > span.id then spans.begin(kind, id, before) end
      end
    end
    -- A generation lasts as long as the retention, so all records of the one before last have expired.
    local generation = generation_at(now)
    for each = math.max(clock.generation + 1, generation - 1), generation do
      store.empty(records_key(0, each))
      store.empty(records_key(1, each))
      clock.generation, allocator.is_changed = each, true
    end
  end

  local function keep_generation(now)
    local generation = generation_at(now)
    clock.generation = generation + (generation - clock.generation) % 2 -- its key stays the same
  end

  local function end_doubt()
    clock.doubted_from, clock.leapt_by, clock.is_lagging = nil, nil, nil
    for kind, span in pairs(clock.spans) do forget_last(kind, span) end
  end

  -- The last span, if what it has used counts now as well as the present one's.
  function spans.joined(kind)
    local span = clock.spans[kind]
    if not (span and span.last) then return end
    local is_back = clock.is_lagging and span.last_number
      and span_number(kind, allocator.now) <= span.last_number
    return (span.is_joined or is_back) and span.last or nil
  end

  -- Gives the present spans the numbers that they have at this time, and keeps what they have used.
  function spans.renumber(now)
    local has_changed = false
    for kind, span in pairs(clock.spans) do
      local number = span_number(kind, now)
      if number ~= span.number then
        if kind == Resets.PERIOD then clock.shift = span.id - number end
        span.number, has_changed, allocator.is_changed = number, true, true
      end
    end
    return has_changed
  end

  -- After a leap, the spans from before it count again.
  function spans.set_clock(now)
    allocator.now, clock.is_lagging = now, true
    for kind, span in pairs(clock.spans) do span.is_joined = spans.joined(kind) and true end
    end_doubt()
    local shift = clock.shift
    spans.renumber(now)
    if allocator.window_seconds and not clock.is_set then -- its periods count from its own start
      clock.shift, clock.spans[Resets.PERIOD].number = shift, -math.huge
    end
    keep_generation(now)
    clock.is_set, clock.stated, allocator.is_changed = true, nil, true
    move_to(now)
  end

  local function lags(time)
    return clock.doubted_from and time < clock.now and time <= clock.doubted_from + LEAP_SECONDS
  end

  -- Takes a time that a request has stated. Gives whether that has changed anything.
  function spans.hear(time, id)
    local now, doubted_from = allocator.now, clock.doubted_from
    if not clock.is_set then
      spans.set_clock(time)
      return true
    elseif lags(time) then
      clock.doubted_from, clock.is_lagging = math.max(doubted_from, time), true
      allocator.now = clock.doubted_from
    else
      clock.is_lagging = nil
      if doubted_from and (id ~= clock.leapt_by or time > clock.now) then end_doubt() end
      if time > clock.now + LEAP_SECONDS then
        clock.doubted_from, clock.leapt_by = clock.now, id
        keep_generation(time)
      end
      move_to(math.max(time, clock.now))
    end
    local has_changed = allocator.now ~= now or clock.doubted_from ~= doubted_from
    allocator.is_changed = allocator.is_changed or has_changed
    return has_changed
  end

  -- Whether hearing this time would do more than move the clock a little.
  function spans.would_turn(time)
    if clock.doubted_from then return not (clock.is_lagging and lags(time)) end
    if not clock.is_set or time > clock.now + LEAP_SECONDS then return true end
    if time <= allocator.now then return false end
    for kind, span in pairs(clock.spans) do
      if span_number(kind, time) > span.number then return true end
    end
    return generation_at(time) > clock.generation
  end

  -- Whether the clock has gone back since a span began.
  function spans.are_ahead()
    for kind, span in pairs(clock.spans) do
      if clock.is_set and span.number > span_number(kind, allocator.now) then return true end
    end
    return false
  end

  function spans.period_at(time) return span_number(Resets.PERIOD, time) + clock.shift end

  -- The id of a calendar's span at a time that has been, or -1 if that span is gone.
  function spans.id_at(kind, time)
    local span, number = clock.spans[kind], number_at(kind, time)
    if number >= span.number or span.id == 0 then return span.id end
    return span.last_number and number >= span.last_number and span.last or -1
  end

  -- Nil if the span is gone. The second format wrote any id from the span's own up to the next one's.
  function spans.side_of(kind, id)
    local span = clock.spans[kind]
    if id >= span.id then return span.side, span.id end
    if span.last and id >= span.last then return 1 - span.side, span.last end
  end

  -- The side of a period whose records can be read.
  function spans.records_side(period)
    local span = clock.spans[Resets.PERIOD]
    if period == span.id then return span.side end
    return period == span.last and (period == span.id - 1 or spans.joined(Resets.PERIOD)) and 1 - span.side
  end

  -- A period that is not yet stored has the limits of the one that is.
  function spans.limits_key(side) return limits_key(store.emptied[used_key(side)] and stored_side or side) end

  function spans.follow(kind)
    if clock.spans[kind] then return end
    clock.last_id, allocator.is_changed = clock.last_id + 1, true
    clock.spans[kind] = {number = number_at(kind, allocator.now), id = clock.last_id, side = 0}
  end

  function spans.look()
    allocator = read_allocator()
    clock = allocator.format == FORMAT and cmsgpack.unpack(allocator.clock) or older_clock()
    for key = LAST_LEDGER_KEY[allocator.format] + 1, LAST_LEDGER_KEY[FORMAT] do store.empty(KEYS[key]) end
    allocator.period, stored_side = clock.spans[Resets.PERIOD].id, clock.spans[Resets.PERIOD].side
    allocator.now = clock.by_requests and clock.now or allocator.wall
    if clock.is_set then
      move_to(allocator.now)
    elseif not clock.by_requests then
      spans.set_clock(allocator.now)
    end
    if clock.is_lagging then allocator.now = clock.doubted_from end
  end

  -- This is also the whole migration. It adds empty keys and rewrites nothing, so it is short at any size.
  function spans.save()
    if allocator.format == FORMAT and not allocator.is_changed then return end
    will_call('HSET')
    local side, emptied = clock.spans[Resets.PERIOD].side, store.emptied
    if next(emptied) then will_call('UNLINK', 'SET', 'ZADD') end
    local limits = side ~= stored_side and redis.call('GET', limits_key(stored_side))
    for key in pairs(emptied) do
      redis.call('UNLINK', key) -- a full Redis allows this first write, so a new span can begin even then
      if key == Keys.used_0 or key == Keys.used_1 then
        redis.call('SET', key, string.rep('\0', COUNTERS_BYTES + allocator.resources * AMOUNT_BYTES))
      elseif key == Keys.agenda then
        redis.call('ZADD', key, 0, PLACEHOLDER)
      else
        redis.call('HSET', key, PLACEHOLDER, '')
      end
    end
    if limits then redis.call('SET', limits_key(side), limits) end
    redis.call('HSET', META, 'format', FORMAT, 'clock', cmsgpack.pack(clock))
    store.emptied, stored_side, allocator.format, allocator.is_changed = {}, side, FORMAT, false
  end
end

local function trusted_time() return clock.doubted_from or allocator.now end

local function look(revision)
  spans.look()
  if revision and allocator.revision ~= revision then refuse('stale') end
end

-- A script that only reads leaves an older format as it is, and goes on if Redis takes no writes.
local function try_to(save) return allocator.format == FORMAT and (pcall(save)) end

local function open(revision)
  look(revision)
  if READS_ONLY then try_to(spans.save) else spans.save() end
end

-- For work that outlives revisions, but not a delete and a new create under the same name.
local function open_incarnation(uid)
  open()
  if allocator.uid ~= uid then refuse('unknown_allocator') end
end

local function read_counters(period)
  local side = spans.records_side(period)
  if not side or store.emptied[used_key(side)] then return string.rep('\0', COUNTERS_BYTES) end
  return redis.call('GETRANGE', used_key(side), 0, COUNTERS_BYTES - 1)
end
