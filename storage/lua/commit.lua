-- The cap of the paper's Algorithm 2. For each request in order: check its id, take the first of its
-- ranked options that fits, charge all of that option's resources, and record the decision.
--
-- Under `clock: requests` it stops before a request whose time would reset or expire anything, since that one
-- was priced on the balances before. The worker sends the rest again.

local allocator = look_at_revision(ARGV[1])
local rule = ARGV[2]
local dry_run, is_purchase = ARGV[3] == '1', ARGV[4] == '1'
local first_sent_in, viewed_in, most_requests = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])
local requests, options, uses, option_ids, references, timings = unpack(ARGV, 8, 13)
local progress, most_members = tonumber(ARGV[14]), tonumber(ARGV[15])
local candidates, room_bytes = ARGV[16], tonumber(ARGV[17])
local replaces = ARGV[18] ~= '' and sub(ARGV[18], 2) -- a request that replaces another comes alone
local ids = {unpack(ARGV, 19)}

-- The rows of `requests` and `options`. They start as a record's head and choice do, to be copied there.
local REQUEST, REQUEST_BYTES = '<c16dI4I4', 32
local OPTION, OPTION_BYTES = '<dI4I4I4I4', 24
-- A row of `timings` is a request's time, or NaN, and how long it holds, or 0.
local TIMING, TIMING_BYTES = '<dd', 16
local PERIOD_CLOSED, PERIOD_NOT_STARTED, REPLACES_UNKNOWN, REPLACES_RELEASED, TOO_FAR_AHEAD, FAMILY_FULL =
  -1, -2, -3, -4, -5, -6
local LONGEST_LEAP_SECONDS = 1100 * 86400

local function timing_of(i)
  if timings == '' then return false, 0 end
  local time, hold_seconds = decode(TIMING, timings, (i - 1) * TIMING_BYTES + 1)
  return time == time and time, hold_seconds
end

if allocator.version > 0 and redis.call('EXISTS', allocator.refit_id and REFIT or POLICY) == 0 then
  refuse('policy_damaged')
end
local first_time = allocator.by_requests and timing_of(1)
if first_time and allocator.is_set and first_time > allocator.now + LONGEST_LEAP_SECONDS then
  return {allocator.period, encode('<d', allocator.now), {TOO_FAR_AHEAD}}
end
local clock_before, period_before = allocator.now, allocator.period
if first_time then hear_time(allocator, first_time) end

local period = allocator.period
local ledger = open_ledger(allocator, #uses / USE_BYTES)
local books, records = ledger.books, ledger.records
ledger.expire(not dry_run)
local counters, excess, add = books.sheet(period).counters, books.excess, books.add
local traffic = traffic_of(allocator, counters)

-- Paced prices come from a view of the ledger, which must not be too old.
if most_requests and (traffic > most_requests or period ~= viewed_in) then refuse('old_view') end

local may_be_known = records.read_ahead(ids)
local learning = allocator.learns and open_learning(allocator)
local to_keep, kept = learning and keepable(learning, candidates) or {}, {}
local accounts, reference_of = books.accounts(period, allocator.tick, references, true)

local stamp, with_reason
local function stamped(reason, blocked)
  if blocked then return stamp .. encode(REASON, reason, #blocked) .. table.concat(blocked) end
  if not with_reason[reason] then with_reason[reason] = stamp .. encode(REASON, reason, 0) end
  return with_reason[reason]
end
local function stamp_now() stamp, with_reason = encode(STAMP, allocator.now, allocator.version), {} end
stamp_now()

-- Whether all these uses fit. The accounts that are short join `blocked`, which is made when first needed.
local function fits(first_use_at, last_use_at, blocked)
  local all_fit = true
  for at = first_use_at, last_use_at, USE_BYTES do
    local number, billionths, units = decode(USE, uses, at)
    local over_units, over_billionths = excess(accounts[number], units, billionths)
    if over_units >= 0 and over_units + over_billionths > 0 and units + billionths > 0 then
      all_fit = false
      blocked = blocked or {seen = {}, references = ''}
      if not blocked.seen[number] then
        blocked.seen[number] = true
        blocked[#blocked + 1] = sub(uses, at, at + NUMBER_BYTES - 1)
        blocked.references = blocked.references .. (reference_of and reference_of[number] or '')
      end
    end
  end
  return all_fit, blocked
end

-- The references of these uses, and until when they count. Nil if one would be a member too many.
local function references_of(first_use_at, last_use_at)
  local found, latest = '', false
  for at = first_use_at, last_use_at, USE_BYTES do
    local number, billionths, units = decode(USE, uses, at)
    if reference_of[number] then
      local account = accounts[number]
      local family = account.family
      if family and family.notes[5] >= most_members and not is_member(account) then return end
      found, latest = found .. reference_of[number], later_count(latest, account, units + billionths)
    end
  end
  return found, latest
end

-- The first option that the rule allows: its row's place and its uses' range. Before them, the reason.
local function choose(first_option, last_option)
  if rule == 'closed' or counters[HAS_STOPPED] == 1 and rule ~= 'force' then return STOPPED end
  if first_option == last_option then return PRICED_OUT end
  if rule ~= 'next_best' then last_option = first_option + 1 end
  local blocked
  for at = first_option * OPTION_BYTES + 1, last_option * OPTION_BYTES, OPTION_BYTES do
    local value, id_bytes, id_start, first_use, last_use = decode(OPTION, options, at)
    local first_use_at, last_use_at = first_use * USE_BYTES + 1, last_use * USE_BYTES
    local taken = rule == 'exceed' or rule == 'force'
    if not taken then taken, blocked = fits(first_use_at, last_use_at, blocked) end
    if taken then
      local id = sub(option_ids, id_start + 1, id_start + id_bytes)
      return blocked and FALLBACK or CHOSEN, blocked, at, value, id, first_use_at, last_use_at
    end
  end
  if rule == 'stop' then counters[HAS_STOPPED] = 1 end
  return EXHAUSTED, blocked
end

local new_records, written, new_by_id, count = {}, 0, {}, 0
local next_expiry = math.huge

-- Charges a request and records it. Replies with a bare reason where the worker can tell the rest.
local function decide(i, head, first_option, last_option, hold_seconds)
  local reason, blocked, at, value, option_id, first_use_at, last_use_at = choose(first_option, last_option)
  local named, overage, expires_at, counts_until = blocked and blocked.references or '', '', NO_EXPIRY, false
  local choice = ''
  if at then
    if reference_of then
      local own
      own, counts_until = references_of(first_use_at, last_use_at)
      if not own then return FAMILY_FULL end
      named = named .. own
    end
    if rule == 'force' then overage = ledger.excesses(accounts, uses, first_use_at, last_use_at) end
    add(accounts, 1, uses, first_use_at, last_use_at)
    if rule == 'force' then
      overage = overage .. ledger.excesses(accounts, uses, first_use_at, last_use_at)
    end
    counters[VALUE] = counters[VALUE] + value
    choice = sub(options, at, at + CHOICE_BYTES - 1) .. option_id .. sub(uses, first_use_at, last_use_at)
    if hold_seconds > 0 then
      expires_at = allocator.now + hold_seconds
      if expires_at < next_expiry then next_expiry = expires_at end
    end
  end
  counters[reason] = counters[reason] + 1

  local keeping, rank, place = to_keep[i], 0, NOT_KEPT
  if keeping then
    local got = at and encode('<i4c0', #option_id, option_id) or encode('<i4', -1)
    kept[#kept + 1] = keeping.rank
    kept[#kept + 1] = encode(KEPT_STAMP, period, traffic + count, allocator.now, learning.era) .. got
      .. keeping.body
    if at then rank, place = keeping.rank, traffic + count end
  end
  count = count + 1

  local record
  if named ~= '' or overage ~= '' or expires_at ~= NO_EXPIRY or place ~= NOT_KEPT then
    local annex = encode(ANNEX, allocator.tick, expires_at, rank, place, #named, named, #overage, overage)
    record = head .. stamped(reason + HAS_ANNEX, blocked) .. annex .. choice
    ledger.needs_second_format = true
  else
    record = head .. stamped(reason, blocked) .. choice
  end
  local id = ids[i]
  new_by_id[id] = record
  if counts_until or expires_at ~= NO_EXPIRY then
    records.shelve({id = id, period = period, record = record, expires_at = expires_at, due_at = false,
      is_listed_as_hold = false, is_to_list = false}, counts_until)
  else
    new_records[written + 1], new_records[written + 2], written = id, record, written + 2
  end
  return (blocked or overage ~= '') and {period, record} or reason
end

-- Decides as if the earlier decision's use were back, and releases that only if this one gets an option.
local function replace(...)
  local earlier = records.find(0, replaces)
  if not earlier then return REPLACES_UNKNOWN end
  if earlier.release then return REPLACES_RELEASED end
  ledger.move(earlier, -1)
  -- The earlier one's references may name older limits.
  books.accounts(period, allocator.tick, references, true)
  local accepted_before = counters[CHOSEN] + counters[FALLBACK]
  local decision = decide(...)
  if counters[CHOSEN] + counters[FALLBACK] > accepted_before then
    ledger.mark_released(earlier)
  else
    ledger.move(earlier, 1)
  end
  return decision
end

local function replay(decision) return {decision.period, decision.record, decision.release and 1 or 0} end

-- A request's first decision, if it has had one.
local function earlier_answer(i, head, wanted_period, time)
  local id = ids[i]
  if wanted_period > period then return PERIOD_NOT_STARTED end
  if wanted_period ~= 0 and wanted_period < period then
    local decision = records.find_in(wanted_period, id)
    return decision and replay(decision) or PERIOD_CLOSED
  end
  -- An earlier attempt of this very call may have committed, and lost its reply, as the period ended.
  local resent = period ~= first_sent_in and records.find_in(period - 1, id)
  if resent and sub(resent.record, 1, HEAD_BYTES) == head then return replay(resent) end
  if new_by_id[id] then return {period, new_by_id[id], 0} end
  local decision = may_be_known[i] and records.find_in(period, id)
  if not decision and time and time < allocator.now and period_at(allocator, time) < period then
    decision = records.find_in(math.max(period_at(allocator, time), 1), id)
  end
  return decision and replay(decision)
end

if allocator.by_requests and #ids > 1 then
  local hold = ledger.next_holds('', 1)[1]
  next_expiry = hold and decode('>d', hold, 2) or next_expiry
end

local decisions = {}
for i = 1, #ids do
  local head, wanted_period, first_option, last_option =
    decode(REQUEST, requests, (i - 1) * REQUEST_BYTES + 1)
  local time, hold_seconds = timing_of(i)
  local clock_time = allocator.by_requests and time
  local now = allocator.now
  if clock_time and (clock_time > now or not allocator.is_set) then
    local is_leap = clock_time > now + LONGEST_LEAP_SECONDS or not allocator.is_set
    if is_leap or clock_time >= next_expiry or is_turning(allocator, clock_time) then break end
    allocator.now = clock_time
    stamp_now()
  end
  local is_plain = wanted_period == 0 and period == first_sent_in and not clock_time
  local answer = (may_be_known[i] or new_by_id[ids[i]] or not is_plain)
    and earlier_answer(i, head, wanted_period, clock_time)
    or (replaces and replace or decide)(i, head, first_option, last_option, hold_seconds)
  decisions[i] = answer
  if answer ~= CHOSEN and answer ~= PRICED_OUT and type(answer) == 'number' and answer < 0 then
    -- An error changes nothing, not even the clock.
    if i == 1 and first_time then return {period_before, encode('<d', clock_before), decisions} end
    allocator.now = now
    stamp_now()
  end
  -- The worker cannot know when a hold began, if the clock moves within a commit.
  if hold_seconds > 0 and answer == CHOSEN and allocator.by_requests then
    decisions[i] = {period, new_by_id[ids[i]]}
  end
end

local reply = {period, encode('<d', allocator.now), decisions}
if dry_run then return reply end

-- When a period began, for progress by time and for the nights that a season opens with.
local began = count > 0 and (timing_of(1) or allocator.timing and allocator.is_set and allocator.now)
began = began and tonumber(redis.call('HGET', META, 'began_period')) ~= period and began
if count > 0 then counters[PROGRESS] = progress or counters[PROGRESS] end
ledger.sweep(2 * #ids + 30)
ledger.save(new_records)
if began then redis.call('HSET', META, 'began', encode('<d', began), 'began_period', digits(period)) end
if is_purchase and count > 0 then count_open_quotes(allocator, -1) end
if not learning then return reply end

-- The decisions stand by now, so nothing that goes wrong with keeping may fail them.
if ledger.has_expired or replaces then learning = open_learning(allocator) end
if #kept > 0 then pcall(keep, learning, kept, room_bytes) end
reply[4] = pulse_of(allocator, learning, counters)
return reply
