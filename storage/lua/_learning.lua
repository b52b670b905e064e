-- Comes before the scripts that keep live requests, or that start, stop or run refits.
-- `service/refits/kept.py` says which are kept, and `service/backtest/learning.py` is this file's twin.

-- What is kept starts with a period, a request's place in that, a time and an era. A request goes on with the
-- id of the option that it got and its body. An outcome has era 0, and goes on with its body.
local KEPT_STAMP, KEPT_REQUEST, OUTCOME_ERA = '<dddd', '<ddddi4c0c0', 0
local KEPT_OVERHEAD_BYTES = 112
-- A candidate for keeping is its index among a commit's requests, its draw and its body.
local CANDIDATE = '<I4dI4c0'
local DUE = '<dddd'
local REQUESTS_BEFORE_REFIT = 16
local TIGHT_MEMORY_SHARE = 0.9
-- Asking Redis about its memory costs more than a decision, so it is asked once for each step of growth.
local MEMORY_CHECK_BYTES = 16384

local function is_memory_tight()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return false end -- this user may not ask
  local most = tonumber(string.match(info, '\nmaxmemory:(%d+)')) or 0
  return most > 0 and tonumber(string.match(info, '\nused_memory:(%d+)')) > TIGHT_MEMORY_SHARE * most
end

local function present_traffic() return traffic.of({decode(COUNTERS, read_counters(allocator.period))}) end

local function start_learning()
  local period = digits(allocator.period)
  redis.call('HSET', META, 'learns', 1, 'opened', period, 'since_period', period,
    'since_requests', digits(present_traffic()))
end

-- The user's own training serves again, if there is one.
local function stop_learning()
  redis.call('HDEL', META, 'learns', 'opened', 'since_period', 'since_requests', 'kept_bytes', 'cutoff',
    'cutoff_era', 'due', 'lease', 'busy_until', 'refits', 'failures', 'findings', 'eras', 'outcomes',
    'room_bytes')
  redis.call('UNLINK', Keys.kept, Keys.refit_staging)
  if allocator.refit_id and redis.call('HEXISTS', META, 'policy_id') == 1 then
    redis.call('HSET', META, 'version', allocator.version + 1, 'trained_version', allocator.version + 1)
    drop_refit()
  end
end

-- After the user has changed something, a refit follows once there is some traffic to judge it by.
local function refit_soon()
  local requests = present_traffic()
  if requests > 0 then
    redis.call('HSET', META, 'due', encode(DUE, 0, 0, requests + REQUESTS_BEFORE_REFIT, 1))
  end
end

-- A request's rank is its draw less its era. Each period is an era, and refits begin more if no period ends.
local function open_learning()
  local kept_bytes, cutoff, cutoff_era, opened, busy_until, due, eras, outcomes, room_bytes =
    unpack(redis.call('HMGET', META, 'kept_bytes', 'cutoff', 'cutoff_era', 'opened', 'busy_until', 'due',
      'eras', 'outcomes', 'room_bytes'))
  local era = allocator.period + (tonumber(eras) or 0)
  return {
    era = era,
    kept_bytes = tonumber(kept_bytes) or 0,
    room_bytes = tonumber(room_bytes),
    cutoff = tonumber(cutoff_era) == era and decode('<d', cutoff) or 0,
    opened = tonumber(opened) or allocator.period,
    busy_until = tonumber(busy_until) or 0,
    outcomes = tonumber(outcomes) or 0,
    due = due or '',
  }
end

-- What a worker needs to pick candidates, and to tell whether a refit is due. `storage/learning.py` reads it.
local function pulse_of(learning, counters)
  return encode('<dddddddddd', allocator.period, allocator.period - clock.shift, allocator.now,
    traffic.of(counters), counters[PROGRESS], learning.era, learning.cutoff, learning.opened,
    learning.busy_until - allocator.wall, learning.outcomes) .. learning.due
end

-- Drops up to `most` kept requests, from the highest rank down, or as few as it takes to fit the room.
-- Returns the size of the rest, and the rank of the last one dropped.
local function drop_highest(size_bytes, room_bytes, most)
  local dropped = 0
  for _, member in ipairs(redis.call('ZRANGE', Keys.kept, 0, most - 1, 'REV')) do
    size_bytes = size_bytes - #member - KEPT_OVERHEAD_BYTES
    dropped = dropped + 1
    if size_bytes <= room_bytes then break end
  end
  if dropped == 0 then return 0, math.huge end -- the key was lost, and its size with it
  local _, rank = unpack(redis.call('ZRANGE', Keys.kept, -dropped, -dropped, 'WITHSCORES'))
  redis.call('ZREMRANGEBYRANK', Keys.kept, -dropped, -1)
  return size_bytes, tonumber(rank)
end

-- Adds ranks and members, then drops those of highest rank until the rest fit.
local function keep(learning, ranked, room_bytes)
  local size_bytes = learning.kept_bytes
  for k = 2, #ranked, 2 do size_bytes = size_bytes + #ranked[k] + KEPT_OVERHEAD_BYTES end
  learning.room_bytes = room_bytes

  -- When Redis is nearly full, new requests only replace old ones, and the memory is left to decisions.
  local steps_before = math.floor(learning.kept_bytes / MEMORY_CHECK_BYTES)
  local steps_after = math.floor(math.min(size_bytes, room_bytes - 1) / MEMORY_CHECK_BYTES)
  if steps_after > steps_before and is_memory_tight() then room_bytes = learning.kept_bytes end
  will_call('ZRANGE', 'ZREMRANGEBYRANK')
  redis.call('ZADD', Keys.kept, unpack(ranked))
  while size_bytes > room_bytes do
    local lowest_dropped
    size_bytes, lowest_dropped = drop_highest(size_bytes, room_bytes, #ranked / 2)
    learning.cutoff = math.min(learning.cutoff, lowest_dropped + learning.era)
  end
  redis.call('HSET', META, 'kept_bytes', size_bytes, 'cutoff', encode('<d', learning.cutoff),
    'cutoff_era', digits(learning.era), 'room_bytes', learning.room_bytes,
    'outcomes', digits(learning.outcomes))
end

-- By a request's place in a commit: the rank and body of each candidate that is below the cutoff.
local function keepable(learning, candidates)
  local by_place, at = {}, 1
  while at <= #candidates do
    local index, draw, body
    index, draw, body, at = decode(CANDIDATE, candidates, at)
    if draw < learning.cutoff then by_place[index + 1] = {rank = draw - learning.era, body = body} end
  end
  return by_place
end

-- An outcome has its request's rank, so the two are dropped together.
local function keep_outcomes(outcomes)
  local learning, ranked = open_learning(), {}
  if not learning.room_bytes then return end
  for _, outcome in ipairs(outcomes) do
    local rank, period, place, time, body = unpack(outcome)
    ranked[#ranked + 1] = rank
    ranked[#ranked + 1] = encode(KEPT_STAMP, period, place, time, OUTCOME_ERA) .. body
  end
  learning.outcomes = learning.outcomes + #outcomes
  keep(learning, ranked, learning.room_bytes)
end

-- Only the holder of the lease may go on, and only while nothing else has changed the allocator.
local function open_refit(revision, lease)
  open(revision)
  if redis.call('HGET', META, 'lease') ~= lease then refuse('lease_lost') end
end
