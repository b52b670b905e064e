-- Comes before every script: the keys, and the checks that every step starts with.
-- A Lua error undoes nothing, so every script checks first and writes last.
--
-- `scripts.py` fills in `args`, and the members of Keys and of the enumerations in `layout.py`.

local decode, encode, sub = struct.unpack, struct.pack, string.sub

local FORMAT, META = '3', Keys.meta
-- Each format has added keys to the ledger.
local FIRST_LEDGER_KEY, LAST_LEDGER_KEY = 6, {['1'] = 13, ['2'] = 23, ['3'] = 29}

-- `used` holds the counters, then an amount for each resource. `limits` holds only amounts.
local COUNTERS, COUNTERS_BYTES = '<dddddddddd', 80
local AMOUNT_BYTES = 16

-- A missing key must mean damage, but Redis drops an empty hash. So each holds this field, which is no id.
local PLACEHOLDER = '\255'

local function refuse(reason) error({err = 'ALLOTMENT ' .. reason}) end

-- Redis checks the permissions of a whole command. Each gets two arguments, unless it is listed here.
local ARGUMENTS = {
  TIME = 0, GET = 1, STRLEN = 1, HLEN = 1, HGETALL = 1, PERSIST = 1, GETRANGE = 3, SETRANGE = 3, HSET = 3,
  ZCARD = 1, ZADD = 3, ZRANGE = 3, ZREMRANGEBYRANK = 3, XADD = 4, XRANGE = 3,
}
local acl_check = rawget(redis, 'acl_check_cmd') -- not every server has it
local function is_allowed(command, key)
  if not acl_check then return true end
  local count = ARGUMENTS[command] or 2
  local is_known, allowed = pcall(acl_check, command, unpack({key, key, key, key}, 1, count))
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

-- A calendar's spans take turns at two sides, 0 and 1, and so do the generations of a period's records.
local function limits_key(side) return side == 0 and Keys.limits_0 or Keys.limits_1 end
local function used_key(side) return side == 0 and Keys.used_0 or Keys.used_1 end
local function records_key(side, generation) return KEYS[10 + side * 2 + generation % 2] end
local function spent_key(kind, side)
  if kind == Resets.PERIOD then return side == 0 and Keys.spent_0 or Keys.spent_1 end
  return KEYS[(side == 0 and 17 or 22) + kind]
end

local function now_microseconds()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

local function check_format(format)
  if format and not LAST_LEDGER_KEY[format] then refuse('newer_format') end
end

-- The allocator as it is stored, once it is known to be whole. `_spans.lua` brings it up to its clock.
local function read_allocator()
  local format, uid, revision, version, resources, clock, window_start, window_seconds, retention, quotes,
    quotes_period, learns, refit_id, extra_period, has_large_records, journal_entries = unpack(redis.call(
      'HMGET', META, 'format', 'uid', 'revision', 'version', 'resources', 'clock', 'window_start',
      'window_seconds', 'retention_seconds', 'quotes', 'quotes_period', 'learns', 'refit_id', 'extra_period',
      'has_large_records', 'journal_entries'))
  check_format(format)
  local last_key = LAST_LEDGER_KEY[format or FORMAT]
  local present = redis.call('EXISTS', unpack(KEYS, FIRST_LEDGER_KEY, last_key))
  if not format and present == 0 then refuse('unknown_allocator') end
  if not format or present <= last_key - FIRST_LEDGER_KEY then refuse('damaged') end
  if redis.call('STRLEN', Keys.used_1) ~= COUNTERS_BYTES + resources * AMOUNT_BYTES then refuse('damaged') end

  return {
    format = format,
    uid = uid,
    revision = revision,
    version = tonumber(version),
    resources = tonumber(resources),
    clock = clock,
    window_start = tonumber(window_start),
    window_seconds = tonumber(window_seconds),
    retention = tonumber(retention),
    quotes = tonumber(quotes),
    quotes_period = tonumber(quotes_period),
    learns = learns,
    refit_id = refit_id, -- while a refit's policy serves in place of the user's training
    extra_period = tonumber(extra_period) or 0, -- the latest in which a numbered account was topped up
    has_large_records = has_large_records,
    journal_entries = tonumber(journal_entries),
    wall = now_microseconds() / 1000000, -- for leases and jobs, whatever the allocator's own clock says
    period = 0,
    now = 0,
  }
end

-- A step that finds its work done must still write. WAIT counts only its own connection's writes, and would
-- otherwise return before the replicas have the first attempt.
local function write_nothing_new() redis.call('HSET', META, 'format', redis.call('HGET', META, 'format')) end

-- A full Redis refuses a script only at its first write, and never at a deletion. This deletes nothing, so
-- that a step which frees memory can follow.
local function write_even_if_full() redis.call('HDEL', META, '') end

local function drop_refit()
  redis.call('HDEL', META, 'refit_id', 'refit_report', 'learned_horizon')
  redis.call('UNLINK', Keys.refit)
end
