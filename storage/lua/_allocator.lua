-- Comes before every script: the keys, and the checks that every step starts with.
-- A Lua error undoes nothing, so every script checks first and writes last.

-- An allocator stays in the first format, which older releases read, until it needs the second.
local FIRST_FORMAT, LEARNING_FORMAT = '1', '2'
local META, POLICY, STAGING, JOBS, SURVEY = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
-- Even and odd periods take turns at two keys of limits, two of use, and two pairs of records.
local FIRST_LIMITS_KEY, FIRST_USED_KEY, FIRST_RECORDS_KEY = 6, 8, 10
local FIRST_LEDGER_KEY, LAST_LEDGER_KEY = FIRST_LIMITS_KEY, 13
local KEPT, REFIT, REFIT_STAGING = KEYS[14], KEYS[15], KEYS[16]

-- `used` holds the counters, then an amount for each resource. `limits` holds only amounts.
local COUNTERS, COUNTERS_BYTES = '<dddddddddd', 80
local AMOUNT_BYTES = 16

-- A missing key must mean damage, but Redis drops an empty hash. So each holds this field, which is no id.
local PLACEHOLDER = '\255'

local function refuse(reason) error({err = 'ALLOTMENT ' .. reason}) end

-- Redis checks the permissions of a whole command. This gives it two arguments, unless it needs another number.
local ARGUMENTS = {
  TIME = 0, GET = 1, STRLEN = 1, HLEN = 1, HGETALL = 1, PERSIST = 1, GETRANGE = 3, SETRANGE = 3, HSET = 3,
  ZCARD = 1, ZADD = 3, ZRANGE = 3, ZREMRANGEBYRANK = 3,
}
local function is_allowed(command, key)
  local is_known, allowed = pcall(redis.acl_check_cmd, command, unpack({key, key, key}, 1, ARGUMENTS[command] or 2))
  return is_known and allowed
end

-- A denied command would stop a script halfway. So before its first write, a script names those that follow.
local function will_call(...)
  for _, command in ipairs({...}) do
    if not is_allowed(command, META) then refuse('denied') end
  end
end

-- A whole number as text. Lua's own conversion keeps only 14 digits.
local function digits(number) return string.format('%.0f', number) end

local function limits_key(period) return KEYS[FIRST_LIMITS_KEY + period % 2] end
local function used_key(period) return KEYS[FIRST_USED_KEY + period % 2] end
local function records_key(period, generation) return KEYS[FIRST_RECORDS_KEY + period % 2 * 2 + generation % 2] end

-- If Redis takes no writes when a period is due, a read sees that period as empty, and the keys stay as they are.
local last_stored_period = math.huge
local function is_unstored(period) return period > last_stored_period end

local function read_counters(period)
  if is_unstored(period) then return string.rep('\0', COUNTERS_BYTES) end
  return redis.call('GETRANGE', used_key(period), 0, COUNTERS_BYTES - 1)
end

local function now_microseconds()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

local function clear_records(period, generation)
  redis.call('UNLINK', records_key(period, generation))
  redis.call('HSET', records_key(period, generation), PLACEHOLDER, '')
end

local function grow_used(period, resources)
  local missing = COUNTERS_BYTES + resources * AMOUNT_BYTES - redis.call('STRLEN', used_key(period))
  redis.call('APPEND', used_key(period), string.rep('\0', missing))
end

-- A full Redis refuses a script only at its first write, and never at an UNLINK. This starts with an UNLINK,
-- so a new period, which frees memory, can begin even then.
local function clear_period(period, resources, limits)
  clear_records(period, 0)
  clear_records(period, 1)
  redis.call('SET', limits_key(period), limits)
  redis.call('SET', used_key(period), '')
  grow_used(period, resources)
end

local function begin_period(allocator, period)
  local limits = redis.call('GET', limits_key(allocator.period))
  will_call('HSET', 'SET', 'APPEND')
  clear_period(period, allocator.resources, limits)
  redis.call('HSET', META, 'period', digits(period))
  if period > allocator.period + 1 then clear_period(period - 1, allocator.resources, limits) end
  allocator.period = period
end

-- A generation lasts as long as the retention, so all records of the one before last have expired.
local function begin_generation(allocator, generation)
  will_call('HSET')
  for period = 0, 1 do
    clear_records(period, generation)
    if generation > allocator.generation + 1 then clear_records(period, generation - 1) end
  end
  redis.call('HSET', META, 'generation', digits(generation))
  allocator.generation = generation
end

local function check_format(format)
  if format and format ~= FIRST_FORMAT and format ~= LEARNING_FORMAT then refuse('newer_format') end
end

-- Takes a step that the clock has made due. A script that only reads goes on without it if Redis refuses.
local function catch_up(step, allocator, due)
  if not READS_ONLY then return step(allocator, due) end
  pcall(step, allocator, due)
end

-- Checks that the allocator is whole, and brings it up to the clock.
local function open()
  local format, uid, revision, version, period, resources, generation, window_start, window_seconds, retention,
    quotes, quotes_period, learns, refit_id =
    unpack(redis.call('HMGET', META, 'format', 'uid', 'revision', 'version', 'period', 'resources', 'generation',
      'window_start', 'window_seconds', 'retention_seconds', 'quotes', 'quotes_period', 'learns', 'refit_id'))
  check_format(format)
  local present = redis.call('EXISTS', unpack(KEYS, FIRST_LEDGER_KEY, LAST_LEDGER_KEY))
  if not format and present == 0 then refuse('unknown_allocator') end
  if not format or present <= LAST_LEDGER_KEY - FIRST_LEDGER_KEY then refuse('damaged') end

  local allocator = {
    uid = uid,
    revision = revision,
    version = tonumber(version),
    period = tonumber(period),
    resources = tonumber(resources),
    generation = tonumber(generation),
    retention = tonumber(retention),
    learns = learns,
    refit_id = refit_id, -- while a refit's policy serves in place of the user's training
    now = now_microseconds() / 1000000,
    clock = 0 / 0, -- the progress through the window, if there is one
  }
  local used_bytes = COUNTERS_BYTES + allocator.resources * AMOUNT_BYTES
  if redis.call('STRLEN', used_key(allocator.period)) ~= used_bytes then refuse('damaged') end

  if tonumber(window_seconds) then
    local period_now = math.floor((allocator.now - window_start) / window_seconds) + 1
    if period_now > allocator.period then catch_up(begin_period, allocator, period_now) end
    if period_now > allocator.period then
      last_stored_period = allocator.period
      allocator.period = period_now
    end
    local periods_passed = (allocator.now - window_start) / window_seconds
    allocator.clock = math.max(periods_passed - (allocator.period - 1), 0)
  end
  if allocator.retention then
    local generation_now = math.floor(allocator.now / allocator.retention)
    if generation_now > allocator.generation then catch_up(begin_generation, allocator, generation_now) end
  end
  -- Quotes that no purchase has followed. They count as traffic, like decisions.
  allocator.open_quotes = tonumber(quotes_period) == allocator.period and tonumber(quotes) or 0
  return allocator
end

local function count_open_quotes(allocator, more)
  local quotes = math.max(allocator.open_quotes + more, 0)
  redis.call('HSET', META, 'quotes', digits(quotes), 'quotes_period', digits(allocator.period))
end

local function open_revision(revision)
  local allocator = open()
  if allocator.revision ~= revision then refuse('stale') end
  return allocator
end

-- For work that outlives revisions, but not a delete and a new create under the same name.
local function open_incarnation(uid)
  local allocator = open()
  if allocator.uid ~= uid then refuse('unknown_allocator') end
  return allocator
end

-- A step that finds its work done must still write. WAIT counts only its own connection's writes, and would
-- otherwise return before the replicas have the first attempt.
local function write_nothing_new() redis.call('HSET', META, 'format', redis.call('HGET', META, 'format')) end

local function drop_refit()
  redis.call('HDEL', META, 'refit_id', 'refit_report', 'learned_horizon')
  redis.call('UNLINK', REFIT)
end
