-- Comes before the scripts that keep live requests, or that start, stop or run refits.
-- `service/forecast/kept.py` says which requests are kept, and `service/backtest/learning.py` is this file's twin.

-- A kept request is its period, its place in that and the window's clock, and then its body.
local KEPT_STAMP = '<ddd'
local KEPT_OVERHEAD_BYTES = 112
-- A candidate for keeping is its index among a commit's requests, its draw and its body's length; then the body.
local CANDIDATE = '<I4dI4'
local DUE = '<ddd'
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

local function start_learning(allocator)
  local period = digits(allocator.period)
  redis.call('HSET', META, 'format', LEARNING_FORMAT, 'learns', 1, 'opened', period, 'since_period', period,
    'since_requests', digits(traffic_of(allocator, {decode(COUNTERS, read_counters(allocator.period))})))
end

-- The user's own training serves again, if there is one.
local function stop_learning(allocator)
  redis.call('HDEL', META, 'learns', 'opened', 'since_period', 'since_requests', 'kept_bytes', 'cutoff',
    'cutoff_period', 'due', 'lease', 'busy_until', 'refits', 'failures', 'findings')
  redis.call('UNLINK', KEPT, REFIT_STAGING)
  if allocator.refit_id and redis.call('HEXISTS', META, 'policy_id') == 1 then
    redis.call('HSET', META, 'version', allocator.version + 1, 'trained_version', allocator.version + 1)
    drop_refit()
  end
end

-- After the user has changed something, a refit follows once there is some traffic to judge it by.
local function refit_soon(allocator)
  local traffic = traffic_of(allocator, {decode(COUNTERS, read_counters(allocator.period))})
  if traffic > 0 then redis.call('HSET', META, 'due', encode(DUE, 0, 0, traffic + REQUESTS_BEFORE_REFIT)) end
end

local function open_learning(allocator)
  local kept_bytes, cutoff, cutoff_period, opened, busy_until, due =
    unpack(redis.call('HMGET', META, 'kept_bytes', 'cutoff', 'cutoff_period', 'opened', 'busy_until', 'due'))
  return {
    kept_bytes = tonumber(kept_bytes) or 0,
    cutoff = tonumber(cutoff_period) == allocator.period and decode('<d', cutoff) or 0,
    opened = tonumber(opened) or allocator.period,
    busy_until = tonumber(busy_until) or 0,
    due = due or '',
  }
end

-- What a worker needs to pick candidates, and to tell whether a refit is due. `storage/learning.py` reads it.
local function pulse_of(allocator, learning, counters)
  return encode('<ddddddd', allocator.period, allocator.now, traffic_of(allocator, counters), counters[PROGRESS],
    learning.cutoff, learning.opened, learning.busy_until) .. learning.due
end

-- Drops up to `most` kept requests, from the highest rank down, or as few as it takes to fit the room.
-- Returns the size of the rest, and the rank of the last one dropped.
local function drop_highest(size_bytes, room_bytes, most)
  local dropped = 0
  for _, member in ipairs(redis.call('ZRANGE', KEPT, 0, most - 1, 'REV')) do
    size_bytes = size_bytes - #member - KEPT_OVERHEAD_BYTES
    dropped = dropped + 1
    if size_bytes <= room_bytes then break end
  end
  if dropped == 0 then return 0, math.huge end -- the key was lost, and its size with it
  local _, rank = unpack(redis.call('ZRANGE', KEPT, -dropped, -dropped, 'WITHSCORES'))
  redis.call('ZREMRANGEBYRANK', KEPT, -dropped, -1)
  return size_bytes, tonumber(rank)
end

-- Adds the candidates that were newly decided, then drops those of highest rank until the rest fit.
local function keep(allocator, learning, candidates, place_of, room_bytes)
  local period, size_bytes = allocator.period, learning.kept_bytes
  local members, count = {}, 0
  local at = 1
  while at <= #candidates do
    local index, draw, body_bytes, body_at = decode(CANDIDATE, candidates, at)
    at = body_at + body_bytes
    local place = place_of[index + 1]
    if place and draw < learning.cutoff then
      local member = encode(KEPT_STAMP, period, place, allocator.clock) .. sub(candidates, body_at, at - 1)
      members[count + 1], members[count + 2] = draw - period, member
      count = count + 2
      size_bytes = size_bytes + #member + KEPT_OVERHEAD_BYTES
    end
  end
  if count == 0 then return end

  -- When Redis is nearly full, new requests only replace old ones, and the memory is left to decisions.
  local steps_before = math.floor(learning.kept_bytes / MEMORY_CHECK_BYTES)
  local steps_after = math.floor(math.min(size_bytes, room_bytes - 1) / MEMORY_CHECK_BYTES)
  if steps_after > steps_before and is_memory_tight() then room_bytes = learning.kept_bytes end
  will_call('ZRANGE', 'ZREMRANGEBYRANK')
  redis.call('ZADD', KEPT, unpack(members))
  while size_bytes > room_bytes do
    local lowest_dropped
    size_bytes, lowest_dropped = drop_highest(size_bytes, room_bytes, count / 2)
    learning.cutoff = math.min(learning.cutoff, lowest_dropped + period)
  end
  redis.call('HSET', META, 'kept_bytes', size_bytes, 'cutoff', encode('<d', learning.cutoff),
    'cutoff_period', digits(period))
end

-- Only the holder of the lease may go on, and only while nothing else has changed the allocator.
local function open_refit(revision, lease)
  local allocator = open_revision(revision)
  if redis.call('HGET', META, 'lease') ~= lease then refuse('lease_lost') end
  return allocator
end
