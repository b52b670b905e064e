-- The cap of the paper's Algorithm 2. For each request in order: check its id, take the first of its
-- ranked options that fits, charge all of that option's resources, and record the decision.

local allocator = open_revision(ARGV[1])
local rule = ARGV[2]
local dry_run = ARGV[3] == '1'
local first_sent_in = tonumber(ARGV[4])
local most_requests = tonumber(ARGV[5])
local requests, options, uses, option_ids = ARGV[6], ARGV[7], ARGV[8], ARGV[9]
local progress = tonumber(ARGV[10])
local is_purchase = ARGV[11] == '1'
local candidates, room_bytes = ARGV[12], tonumber(ARGV[13])
local ids = {unpack(ARGV, 14)}

-- The rows of `requests` and `options`. They start as a record's head and its choice do, and are copied there.
local REQUEST, REQUEST_BYTES = '<c16dI4I4', 32
local OPTION, OPTION_BYTES = '<dI4I4I4I4', 24
local PERIOD_CLOSED, PERIOD_NOT_STARTED = -1, -2

if allocator.version > 0 and redis.call('EXISTS', allocator.refit_id and REFIT or POLICY) == 0 then
  refuse('policy_damaged')
end
local period = allocator.period
local ledger = open_ledger(allocator, period, #uses / USE_BYTES)
local counters, excess, add = ledger.counters, ledger.excess, ledger.add
local traffic = traffic_of(allocator, counters)

-- Paced prices come from a view of the ledger, which must not be too old.
if most_requests and (traffic > most_requests or period ~= first_sent_in) then refuse('old_view') end

local this_period = find_all(allocator, period, ids)
local last_period
local function from_last_period(i)
  last_period = last_period or find_all(allocator, period - 1, ids)
  return last_period[i]
end

local stamp = encode(STAMP, allocator.now, allocator.version)
local function stamped(reason, blocked) return stamp .. encode(REASON, reason, #blocked) .. table.concat(blocked) end
local AS_CHOSEN, AS_PRICED_OUT = stamped(CHOSEN, {}), stamped(PRICED_OUT, {})

-- Whether all these uses fit. The resources that are short join `blocked`, which is made when first needed.
local function fits(first_use_at, last_use_at, blocked)
  local all_fit = true
  for at = first_use_at, last_use_at, USE_BYTES do
    local resource, billionths, units = decode(USE, uses, at)
    local over_units, over_billionths = excess(resource, units, billionths)
    local is_over = over_units >= 0 and over_units + over_billionths > 0
    if is_over and units + billionths > 0 then
      all_fit = false
      blocked = blocked or {seen = {}}
      if not blocked.seen[resource] then
        blocked.seen[resource] = true
        blocked[#blocked + 1] = sub(uses, at, at + RESOURCE_BYTES - 1)
      end
    end
  end
  return all_fit, blocked
end

-- Charges the first option that the rule allows. Returns the reason and the record.
local function decide(head, first_option, last_option)
  if rule == 'closed' or counters[HAS_STOPPED] == 1 then return STOPPED, head .. stamped(STOPPED, {}) end
  if first_option == last_option then return PRICED_OUT, head .. AS_PRICED_OUT end
  if rule ~= 'next_best' then last_option = first_option + 1 end
  local blocked
  for at = first_option * OPTION_BYTES + 1, last_option * OPTION_BYTES, OPTION_BYTES do
    local value, id_bytes, id_start, first_use, last_use = decode(OPTION, options, at)
    local first_use_at, last_use_at = first_use * USE_BYTES + 1, last_use * USE_BYTES
    local taken = rule == 'exceed'
    if not taken then taken, blocked = fits(first_use_at, last_use_at, blocked) end
    if taken then
      add(1, uses, first_use_at, last_use_at)
      counters[VALUE] = counters[VALUE] + value
      local record = head
        .. (blocked and stamped(FALLBACK, blocked) or AS_CHOSEN)
        .. sub(options, at, at + CHOICE_BYTES - 1)
        .. sub(option_ids, id_start + 1, id_start + id_bytes)
        .. sub(uses, first_use_at, last_use_at)
      return blocked and FALLBACK or CHOSEN, record
    end
  end
  if rule == 'stop' then counters[HAS_STOPPED] = 1 end
  return EXHAUSTED, head .. stamped(EXHAUSTED, blocked)
end

-- A decision that was made before, and whether it has been released since.
local function replay(id, in_period, record)
  local _, _, key = find(allocator, in_period, id)
  return {in_period, record, key and redis.call('HEXISTS', key, RELEASE .. id) or 0}
end

-- A decision goes back as a bare reason where the worker can tell the rest, or else as a period and a record.
local decisions = {}
local new_records = {}
local place_of = allocator.learns and {} -- for each new decision, how many requests came before it
local writes, written = {}, 0
for i = 1, #ids do
  local id = ids[i]
  local head, wanted_period, first_option, last_option = decode(REQUEST, requests, (i - 1) * REQUEST_BYTES + 1)
  local record = this_period[i] or new_records[id]
  -- An earlier attempt of this very call may have committed, and lost its reply, just before the period ended.
  local resent = period ~= first_sent_in and from_last_period(i)
  if wanted_period > period then
    decisions[i] = PERIOD_NOT_STARTED
  elseif wanted_period ~= 0 and wanted_period < period then
    record = wanted_period == period - 1 and from_last_period(i)
    decisions[i] = record and replay(id, wanted_period, record) or PERIOD_CLOSED
  elseif resent and sub(resent, 1, HEAD_BYTES) == head then
    decisions[i] = replay(id, period - 1, resent)
  elseif record then
    decisions[i] = replay(id, period, record)
  else
    local reason
    reason, record = decide(head, first_option, last_option)
    counters[reason] = counters[reason] + 1
    new_records[id] = record
    writes[written + 1], writes[written + 2] = id, record
    if place_of then place_of[i] = traffic + written / 2 end
    written = written + 2
    decisions[i] = (reason == FALLBACK or reason == EXHAUSTED) and {period, record} or reason
  end
end

if dry_run then return {period, decisions} end
if written > 0 then
  will_call('SETRANGE')
  redis.call('HSET', records_key(period, allocator.generation), unpack(writes))
  counters[PROGRESS] = progress or counters[PROGRESS]
  if is_purchase then count_open_quotes(allocator, -1) end
end
ledger.save()
if not allocator.learns then return {period, decisions} end

-- The decisions stand by now, so nothing that goes wrong with keeping may fail them.
local learning = open_learning(allocator)
if #candidates > 0 then pcall(keep, allocator, learning, candidates, place_of, room_bytes) end
return {period, decisions, pulse_of(allocator, learning, counters)}
