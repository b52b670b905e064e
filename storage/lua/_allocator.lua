-- Comes before every script: the keys, and the checks that every step starts with.
-- A Lua error undoes nothing, so every script checks first and writes last.

-- An allocator stays in the first format, which older releases read, until it needs the second.
local FIRST_FORMAT, SECOND_FORMAT = '1', '2'
local META, POLICY, STAGING, JOBS, SURVEY = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
-- Even and odd periods take turns at two keys of limits, two of use, and two pairs of records.
local FIRST_LIMITS_KEY, FIRST_USED_KEY, FIRST_RECORDS_KEY = 6, 8, 10
-- The second format adds the decisions that outlast their period, what is due when, and accounts by name.
local LASTING, AGENDA, FIRST_SPENT_KEY = KEYS[14], KEYS[15], 16
local FIRST_LEDGER_KEY, LAST_LEDGER_KEY = FIRST_LIMITS_KEY, {[FIRST_FORMAT] = 13, [SECOND_FORMAT] = 23}
local KEPT, REFIT, REFIT_STAGING = KEYS[24], KEYS[25], KEYS[26]

-- `used` holds the counters, then an amount for each resource. `limits` holds only amounts.
local COUNTERS, COUNTERS_BYTES = '<dddddddddd', 80
local AMOUNT_BYTES = 16

-- A missing key must mean damage, but Redis drops an empty hash. So each holds this field, which is no id.
local PLACEHOLDER = '\255'

local function refuse(reason) error({err = 'ALLOTMENT ' .. reason}) end

-- Redis checks the permissions of a whole command. Each gets two arguments, unless it is listed here.
local ARGUMENTS = {
  TIME = 0, GET = 1, STRLEN = 1, HLEN = 1, HGETALL = 1, PERSIST = 1, GETRANGE = 3, SETRANGE = 3, HSET = 3,
  ZCARD = 1, ZADD = 3, ZRANGE = 3, ZREMRANGEBYRANK = 3,
}
local function is_allowed(command, key)
  local is_known, allowed = pcall(redis.acl_check_cmd, command,
    unpack({key, key, key}, 1, ARGUMENTS[command] or 2))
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
local function records_key(period, generation)
  return KEYS[FIRST_RECORDS_KEY + period % 2 * 2 + generation % 2]
end
local function spent_key(kind, period)
  return KEYS[FIRST_SPENT_KEY + (kind == PERIOD and period % 2 or kind + 1)]
end

local function now_microseconds()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

-- Lua passes at most 8,000 arguments at once.
local function call_in_parts(command, key, arguments)
  for first = 1, #arguments, 4000 do
    redis.call(command, key, unpack(arguments, first, math.min(first + 3999, #arguments)))
  end
end

local function clear_hash(key)
  redis.call('UNLINK', key)
  redis.call('HSET', key, PLACEHOLDER, '')
end

local function grow_used(period, resources)
  local missing = COUNTERS_BYTES + resources * AMOUNT_BYTES - redis.call('STRLEN', used_key(period))
  redis.call('APPEND', used_key(period), string.rep('\0', missing))
end

-- A full Redis refuses a script only at its first write, and never at an UNLINK. This starts with an UNLINK,
-- so a new period, which frees memory, can begin even then.
local function clear_period(allocator, period, limits)
  clear_hash(records_key(period, 0))
  clear_hash(records_key(period, 1))
  if allocator.format == SECOND_FORMAT then clear_hash(spent_key(PERIOD, period)) end
  redis.call('SET', limits_key(period), limits)
  redis.call('SET', used_key(period), '')
  grow_used(period, allocator.resources)
end

-- The whole migration. It adds empty keys and rewrites nothing, so it is one short step at any size.
local function take_second_format(allocator)
  if allocator.format == SECOND_FORMAT then return end
  will_call('HSET', 'ZADD')
  redis.call('HSET', LASTING, PLACEHOLDER, '')
  redis.call('ZADD', AGENDA, 0, PLACEHOLDER)
  for key = FIRST_SPENT_KEY, LAST_LEDGER_KEY[SECOND_FORMAT] do
    redis.call('HSET', KEYS[key], PLACEHOLDER, '')
  end
  redis.call('HSET', META, 'format', SECOND_FORMAT)
  allocator.format = SECOND_FORMAT
end

local function check_format(format)
  if format and not LAST_LEDGER_KEY[format] then refuse('newer_format') end
end

-- The allocator as it is stored, once it is known to be whole. `_time.lua` brings it up to its clock.
local function read_allocator()
  local format, uid, revision, version, period, resources, generation, window_start, window_seconds,
    retention, quotes, quotes_period, learns, refit_id, timing, extra_period = unpack(redis.call(
      'HMGET', META, 'format', 'uid', 'revision', 'version', 'period', 'resources', 'generation',
      'window_start', 'window_seconds', 'retention_seconds', 'quotes', 'quotes_period', 'learns', 'refit_id',
      'timing', 'extra_period'))
  check_format(format)
  local last_key = LAST_LEDGER_KEY[format or FIRST_FORMAT]
  local present = redis.call('EXISTS', unpack(KEYS, FIRST_LEDGER_KEY, last_key))
  if not format and present == 0 then refuse('unknown_allocator') end
  if not format or present <= last_key - FIRST_LEDGER_KEY then refuse('damaged') end
  if redis.call('STRLEN', used_key(period)) ~= COUNTERS_BYTES + resources * AMOUNT_BYTES then
    refuse('damaged')
  end

  return {
    format = format,
    uid = uid,
    revision = revision,
    version = tonumber(version),
    period = tonumber(period),
    resources = tonumber(resources),
    generation = tonumber(generation),
    window_start = tonumber(window_start),
    window_seconds = tonumber(window_seconds),
    retention = tonumber(retention),
    quotes = tonumber(quotes),
    quotes_period = tonumber(quotes_period),
    learns = learns,
    refit_id = refit_id, -- while a refit's policy serves in place of the user's training
    timing = timing,
    extra_period = tonumber(extra_period) or 0, -- the latest in which a numbered account was topped up
    wall = now_microseconds() / 1000000, -- for leases and jobs, whatever the allocator's own clock says
  }
end

-- Quotes that no purchase has followed. They count as traffic, like decisions.
local function open_quotes(allocator)
  return allocator.quotes_period == allocator.period and allocator.quotes or 0
end

local function count_open_quotes(allocator, more)
  local quotes = math.max(open_quotes(allocator) + more, 0)
  redis.call('HSET', META, 'quotes', digits(quotes), 'quotes_period', digits(allocator.period))
end

-- A step that finds its work done must still write. WAIT counts only its own connection's writes, and would
-- otherwise return before the replicas have the first attempt.
local function write_nothing_new() redis.call('HSET', META, 'format', redis.call('HGET', META, 'format')) end

local function drop_refit()
  redis.call('HDEL', META, 'refit_id', 'refit_report', 'learned_horizon')
  redis.call('UNLINK', REFIT)
end
