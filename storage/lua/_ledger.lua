-- Comes before the scripts that touch balances or records. `layout.py` describes the bytes.
-- Lua counts bytes from 1, and Redis from 0. A name that ends in _AT is Lua's, and one in _offset is Redis's.

local decode, encode, sub = struct.unpack, struct.pack, string.sub
local BILLION = 1000000000
local LARGEST_DOUBLE = 1.7976931348623157e308

-- An amount is whole units and billionths, since each of those is exact in a double.
local AMOUNT = '<dd'
-- A use is a resource, billionths and whole units.
local USE, USE_BYTES = '<I4I4d', 16
local RESOURCE, RESOURCE_BYTES = '<I4', 4

-- The counters. The first five are also the reasons of a decision.
local CHOSEN, FALLBACK, PRICED_OUT, EXHAUSTED, STOPPED = 1, 2, 3, 4, 5
local VALUE, HAS_STOPPED, RELEASED, RELEASED_VALUE, PROGRESS = 6, 7, 8, 9, 10

-- A decision's record is a head (fingerprint and nonce), a stamp (time and policy), a reason with the
-- resources that blocked, and then any option: its value, its id and its uses.
local HEAD_BYTES = 16
local TIME_AT = HEAD_BYTES + 1
local STAMP, STAMP_BYTES = '<dI4', 12
local REASON, REASON_AT = '<BI4', TIME_AT + STAMP_BYTES
local CHOICE, CHOICE_BYTES = '<dI4', 12

-- A decision's field is its id. Other records put one of these bytes before the id; no text has them.
local QUOTE, SETTLEMENT, RELEASE = '\254', '\253', '\252'

-- One more command costs Redis about as much as reading, or writing, this many amounts needlessly.
local AMOUNTS_READ_PER_COMMAND, AMOUNTS_WRITTEN_PER_COMMAND = 256, 32

local function worth_reading_whole(allocator, uses)
  return allocator.resources <= AMOUNTS_READ_PER_COMMAND * (uses + 1)
end

local function used_offset(resource) return COUNTERS_BYTES + resource * AMOUNT_BYTES end

local function read_amount(key, offset) return redis.call('GETRANGE', key, offset, offset + AMOUNT_BYTES - 1) end

-- How many have asked in this period, for a decision or a quote.
local function traffic_of(allocator, counters)
  local traffic = allocator.open_quotes
  for reason = CHOSEN, STOPPED do traffic = traffic + counters[reason] end
  return traffic
end

local function saturated(value) return math.max(-LARGEST_DOUBLE, math.min(value, LARGEST_DOUBLE)) end

-- One period's balances. Each is read when it is first needed, and `save` writes back those that changed.
local function open_ledger(allocator, period, uses)
  local used, limits = used_key(period), limits_key(period)
  local units, billionths = {}, {}
  local max_units, max_billionths = {}, {}
  local changed, is_changed = {}, {}
  local all_used, all_limits
  if worth_reading_whole(allocator, uses) then
    all_used = redis.call('GET', used)
    all_limits = redis.call('GET', limits)
  end
  local counters = {decode(COUNTERS, all_used or read_counters(period))}

  local function load(resource)
    local limit_offset = resource * AMOUNT_BYTES
    if all_used then
      units[resource], billionths[resource] = decode(AMOUNT, all_used, COUNTERS_BYTES + limit_offset + 1)
      max_units[resource], max_billionths[resource] = decode(AMOUNT, all_limits, limit_offset + 1)
    else
      units[resource], billionths[resource] = decode(AMOUNT, read_amount(used, used_offset(resource)))
      max_units[resource], max_billionths[resource] = decode(AMOUNT, read_amount(limits, limit_offset))
    end
    return units[resource]
  end

  -- How far past its limit the resource would be with this much more; the units are negative if it is not.
  local function excess(resource, more_units, more_billionths)
    local whole = (units[resource] or load(resource)) - max_units[resource] + more_units
    local part = billionths[resource] - max_billionths[resource] + more_billionths
    local rest = part % BILLION
    return whole + (part - rest) / BILLION, rest
  end

  -- Adds (sign 1) or takes away (sign -1) the uses in bytes `first` to `last`.
  local function add(sign, packed, first, last)
    for at = first, last, USE_BYTES do
      local resource, more_billionths, more_units = decode(USE, packed, at)
      local whole = (units[resource] or load(resource)) + sign * more_units
      local part = billionths[resource] + sign * more_billionths
      local rest = part % BILLION
      units[resource] = whole + (part - rest) / BILLION
      billionths[resource] = rest
      if not is_changed[resource] then
        is_changed[resource] = true
        changed[#changed + 1] = resource
      end
    end
  end

  -- Writes runs of bytes. Changed amounts that lie close share a run, with the unchanged ones between them.
  -- A script that writes a record first must have named SETRANGE to `will_call`.
  local function save()
    counters[VALUE] = saturated(counters[VALUE])
    counters[RELEASED_VALUE] = saturated(counters[RELEASED_VALUE])
    table.sort(changed)
    local run = {encode(COUNTERS, unpack(counters, 1, PROGRESS))}
    local run_start, run_end = 0, COUNTERS_BYTES
    for _, resource in ipairs(changed) do
      local offset = used_offset(resource)
      if all_used and offset - run_end <= AMOUNTS_WRITTEN_PER_COMMAND * AMOUNT_BYTES then
        run[#run + 1] = sub(all_used, run_end + 1, offset)
      else
        redis.call('SETRANGE', used, run_start, table.concat(run))
        run = {}
        run_start = offset
      end
      run[#run + 1] = encode(AMOUNT, units[resource], billionths[resource])
      run_end = offset + AMOUNT_BYTES
    end
    redis.call('SETRANGE', used, run_start, table.concat(run))
  end

  return {counters = counters, excess = excess, add = add, save = save}
end

-- Whether a decision or a quote is there, and within the retention. Both keep their time in the same place.
local function is_live(allocator, record)
  if not record or not allocator.retention then return record end
  return allocator.now - decode('<d', record, TIME_AT) < allocator.retention
end

-- The live record of each field in one period, or false.
local function find_all(allocator, period, fields)
  local found = redis.call('HMGET', records_key(period, allocator.generation), unpack(fields))
  if allocator.retention then
    local older = redis.call('HMGET', records_key(period, allocator.generation - 1), unpack(fields))
    for i = 1, #fields do
      found[i] = found[i] or is_live(allocator, older[i]) and older[i]
    end
  end
  return found
end

-- A live record, its period and its key. Period 0 means the current one, then the one before.
local function find(allocator, wanted_period, field)
  if wanted_period ~= 0 and wanted_period < allocator.period - 1 then refuse('period_closed') end
  for period = allocator.period, allocator.period - 1, -1 do
    if (wanted_period == 0 or wanted_period == period) and not is_unstored(period) then
      for generation = allocator.generation, allocator.generation - 1, -1 do
        local key = records_key(period, generation)
        local record = redis.call('HGET', key, field)
        if is_live(allocator, record) then return record, period, key end
      end
    end
  end
end

-- A decision, and what has happened to it since. `settlement` and `release` are false if it has none.
local function find_decision(allocator, wanted_period, id)
  local record, period, key = find(allocator, wanted_period, id)
  if not record then refuse('unknown_decision') end
  local settlement, release = unpack(redis.call('HMGET', key, SETTLEMENT .. id, RELEASE .. id))
  return {key = key, period = period, record = record, settlement = settlement, release = release}
end

local function as_reply(decision)
  return {decision.period, decision.record, decision.settlement, decision.release}
end

-- The value and the packed uses of a decision's option, or nothing for a refusal.
local function charge_of(record)
  local reason, blocked_count, blocked_at = decode(REASON, record, REASON_AT)
  if reason > FALLBACK then return end
  local value, id_bytes, id_at = decode(CHOICE, record, blocked_at + RESOURCE_BYTES * blocked_count)
  return value, sub(record, id_at + id_bytes)
end
