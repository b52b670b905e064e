-- The cap of the paper's Algorithm 2. For each request in order: check its id, take the first of its
-- ranked options that fits, charge all of that option's resources, and record the decision.
--
-- It may answer only the first of the requests, and the worker then sends the rest again. So it stops before
-- one whose time would reset or expire anything, since that one was priced on the balances before.
-- If even the first must wait for a backlog of expired holds, it replies with a `resume` for its next try.

-- The rows of `requests`, `options` and `timings`. A timing is a time or NaN, and how long it holds or 0.
local REQUEST, REQUEST_BYTES = '<c16dI4I4', 32
local OPTION, OPTION_BYTES = '<dI4I4I4I4', 24
local TIMING, TIMING_BYTES = '<dd', 16
-- How a record starts, and that with a choice and a charge. Every string that is spared saves an allocation.
local REFUSED, ACCEPTED = '<c0dI4B', '<c0dI4BBI4dc0BI4c0'
local LONGEST_LEAP_SECONDS, RETRY_SECONDS = 1100 * 86400, 300
local ids, rule, uses, options = args.ids, args.rule, args.uses, args.options
local has_timings = args.timings ~= ''

local function timing_of(i)
  local time, hold_seconds = decode(TIMING, args.timings, (i - 1) * TIMING_BYTES + 1)
  return time == time and time, hold_seconds
end

look(args.revision)
if allocator.version > 0 and redis.call('EXISTS', allocator.refit_id and Keys.refit or Keys.policy) == 0 then
  refuse('policy_damaged')
end
-- Mostly only a request's first option is looked at.
accounts.expected_uses = #uses / USE_BYTES / math.max(#options / OPTION_BYTES / #ids, 1)
if args.dry_run and args.resume == '' and ledger.tidy(0) then return '' end

local period_before, now_before = allocator.period, encode('<d', allocator.now)
local first_time = clock.by_requests and has_timings and timing_of(1)
if first_time and clock.is_set and first_time > clock.now + LONGEST_LEAP_SECONDS then
  return {period_before, now_before, {Failure.TOO_FAR_AHEAD}}
end
local has_moved = first_time and spans.hear(first_time, ids[1])

local period = allocator.period
local present = accounts.period(period)
local counters, excess = present.counters, accounts.excess
local by_number, named = accounts.by_number(args.references, present)
local traffic_before = traffic.of(counters)

-- Paced prices come from a view of the ledger, which must not be too old.
if args.most_requests and (traffic_before > args.most_requests or period ~= args.viewed_in) then
  refuse('old_view')
end
if args.dry_run then
  local resume = ledger.expire_in_memory(by_number, named, args.resume)
  if resume then return resume end
elseif ledger.expire() > 0 and ledger.is_behind and args.detailed ~= '' then -- balances must be whole
  ledger.save()
  return ''
end

local may_be_known = decisions.read_ahead(ids)
local learning = allocator.learns and open_learning()
local to_keep, kept = learning and keepable(learning, args.candidates) or {}, {}
local records, count = records_key(present.side, clock.generation), 0
-- As far as this script has read or written them.
local in_records, in_lasting = store.fields_of(records), store.fields_of(Keys.lasting)
local next_expiry = slices.next_turn

-- The accounts that are short join `blocked`, which is made when first needed.
local function block_if_short(account, units, billionths, blocked)
  local over_units, over_billionths = excess(account, units, billionths)
  if over_units < 0 or over_units + over_billionths == 0 or units + billionths == 0 then
    return false, blocked
  end
  blocked = blocked or {}
  local identity = accounts.identity_of(account)
  blocked.seen = blocked.seen or {}
  if not blocked.seen[identity] then
    blocked.seen[identity], blocked[#blocked + 1] = true, charges.line(account, units, billionths, present)
    if account.has_lapsed then
      blocked.past = blocked.past or {}
      table.insert(blocked.past, blocked[#blocked])
    else
      blocked.may_be_held = true
    end
  end
  return true, blocked
end

local function fits(first_use_at, last_use_at, blocked)
  local all_fit = true
  for at = first_use_at, last_use_at, USE_BYTES do
    local number, billionths, units = decode(USE, uses, at)
    local account = by_number[number]
    if account.units + units + 8 > account.limit_units or account.joined then
      local is_short
      is_short, blocked = block_if_short(account, units, billionths, blocked)
      all_fit = all_fit and not is_short
    end
  end
  return all_fit, blocked
end

-- The reason and what blocked. Then the first option that the rule allows: its value, id and uses.
local function choose(first_option, last_option)
  if rule == 'closed' or counters[HAS_STOPPED] == 1 and rule ~= 'force' then return Reason.STOPPED end
  if first_option == last_option then return Reason.PRICED_OUT end
  if rule ~= 'next_best' then last_option = first_option + 1 end
  local blocked
  for at = first_option * OPTION_BYTES + 1, last_option * OPTION_BYTES, OPTION_BYTES do
    local value, id_bytes, id_start, first_use, last_use = decode(OPTION, options, at)
    local first_use_at, last_use_at = first_use * USE_BYTES + 1, last_use * USE_BYTES
    local taken = rule == 'exceed' or rule == 'force'
    if not taken then taken, blocked = fits(first_use_at, last_use_at, blocked) end
    if taken then
      local id = sub(args.option_ids, id_start + 1, id_start + id_bytes)
      return blocked and Reason.FALLBACK or Reason.CHOSEN, blocked, value, id, first_use_at, last_use_at
    end
  end
  return Reason.EXHAUSTED, blocked
end

-- The same for a request that amends a decision, and then the option's charge in two parts. Only its growth
-- is capped, and one that adds nothing is taken whatever the rule.
local function choose_growth(first_option, last_option, earlier)
  local owned = charges.owned(decisions.charge_of(earlier))
  local is_stopped, blocked = counters[HAS_STOPPED] == 1 and rule ~= 'force', nil
  for option = first_option, last_option - 1 do
    local value, id_bytes, id_start, first_use, last_use = decode(OPTION, options, option * OPTION_BYTES + 1)
    local kept, growth = charges.correct(owned, sub(uses, first_use * USE_BYTES + 1, last_use * USE_BYTES),
      by_number, present, true)
    local may_grow, taken = not is_stopped and (rule == 'next_best' or option == first_option), true
    for _, account, units, billionths in charges.each(growth, present) do
      local is_short = not may_grow and units + billionths > 0
      if may_grow and rule ~= 'exceed' and rule ~= 'force' then
        is_short, blocked = block_if_short(account, units, billionths, blocked)
      end
      taken = taken and not is_short
    end
    if taken then
      local id = sub(args.option_ids, id_start + 1, id_start + id_bytes)
      return blocked and Reason.FALLBACK or Reason.CHOSEN, blocked, value, id, kept, growth
    end
  end
  return is_stopped and Reason.STOPPED or blocked and Reason.EXHAUSTED or Reason.PRICED_OUT, blocked
end

-- Charges a request and records it. Replies with a bare reason where the worker can tell the rest.
local function decide(i, head, first_option, last_option, hold_seconds, earlier)
  local amended = args.amends and earlier
  local reason, blocked, value, option_id, first, last =
    (amended and choose_growth or choose)(first_option, last_option, amended)
  if blocked and blocked.may_be_held and ledger.is_behind then return Failure.BEHIND end
  local record, charge, overage
  if value then
    accounts.has_too_many_members = false
    charge = amended and first .. last or charges.make(uses, first, last, by_number, present)
    if amended then
      ledger.move(amended, -1)
      charges.post(charge, present, 1)
    end
    overage = rule == 'force' and charges.overage(amended and last or charge, present)
    if accounts.has_too_many_members or overage and overage ~= '' and ledger.is_behind then
      charges.post(charge, present, -1)
      if amended then ledger.move(amended, 1) end
      return ledger.is_behind and Failure.BEHIND or Failure.FAMILY_FULL
    end
    counters[VALUE] = counters[VALUE] + value
    record = encode(ACCEPTED, head, allocator.now, allocator.version, reason + FORMAT_MARK,
      Part.CHOICE, 8 + #option_id, value, option_id, Part.CHARGE, #charge, charge)
    if overage then record = record .. part(Part.OVERAGE, overage) end
    if amended then
      local rows, is_apart = usage.post_after(amended, value, charge, allocator.now)
      if is_apart then record = record .. part(Part.USAGE, rows) end
    end
  else
    record = encode(REFUSED, head, allocator.now, allocator.version, reason + FORMAT_MARK)
    if reason == Reason.EXHAUSTED and rule == 'stop' then counters[HAS_STOPPED] = 1 end
  end
  if blocked then record = record .. part(Part.BLOCKED, table.concat(blocked)) end
  if blocked and blocked.past then record = record .. part(Part.PAST, table.concat(blocked.past)) end

  local keeping, place = to_keep[i], traffic_before + count
  if keeping then
    kept[#kept + 1] = keeping.rank
    kept[#kept + 1] = encode(KEPT_REQUEST, period, place, allocator.now, learning.era,
      value and #option_id or -1, option_id or '', keeping.body)
    if value then record = encode('<c0BI4dd', record, Part.KEPT, 16, keeping.rank, place) end
  end
  counters[reason], count = counters[reason] + 1, count + 1
  usage.count(reason, not amended and value, charge)
  if allocator.journal_entries then
    journal.turn_to(i)
    journal.decided(ids[i], reason, option_id, value, charge, value and earlier)
  end

  local is_held = value and hold_seconds > 0
  local hold = is_held and encode('<d', allocator.now + hold_seconds)
  if is_held then
    record = encode('<c0BI4c0', record, Part.HOLD, #hold, hold)
    next_expiry = math.min(next_expiry, allocator.now + hold_seconds)
  end
  if is_held or value and (named or amended) then
    decisions.file_new(ids[i], period, record, charge, hold)
  else
    decisions.put_in_period(records, ids[i], record)
  end
  -- The worker cannot know when a hold began, if the clock moves within a commit.
  return (blocked or overage or amended or is_held and clock.by_requests) and {period, record} or reason
end

local function replay(decision, head)
  if sub(decision.record, 1, 8) ~= sub(head, 1, 8) then return Failure.ID_CONFLICT end
  return {decision.period, ledger.record_of(decision)}
end

local function is_recent_repeat(decision, head)
  return decision and sub(decision.record, 1, 8) == sub(head, 1, 8)
    and allocator.now - time_of(decision.record) <= RETRY_SECONDS
end

-- Releases the earlier decision only if this one gets an option. Unless it amends that one, it is decided as
-- if that use were back.
local function replace(i, head, first_option, last_option, hold_seconds)
  local earlier = decisions.latest(args.replaces)
  if not earlier or earlier[Part.RELEASE] or decisions.overdue(earlier) then
    local first_try = decisions.latest(ids[i]) -- in a period that has just ended
    if is_recent_repeat(first_try, head) then return replay(first_try, head) end
    return earlier and Failure.REPLACES_RELEASED or Failure.REPLACES_UNKNOWN
  end
  if not args.amends then ledger.move(earlier, -1) end
  local accepted_before = counters[Reason.CHOSEN] + counters[Reason.FALLBACK]
  local answer = decide(i, head, first_option, last_option, hold_seconds, earlier)
  if counters[Reason.CHOSEN] + counters[Reason.FALLBACK] > accepted_before then
    -- A new decision of the same id has moved it.
    ledger.mark_released(earlier.id == ids[i] and decisions.find(earlier.id, earlier.period) or earlier)
  elseif not args.amends then
    ledger.move(earlier, 1)
  end
  return answer
end

-- A request's first decision, if it has had one.
local function earlier_answer(i, head, wanted_period, time)
  local id, last = ids[i], clock.spans[Resets.PERIOD].last
  if wanted_period > period then return Failure.PERIOD_NOT_STARTED end
  if wanted_period ~= 0 and wanted_period < period then
    local decision = decisions.find(id, wanted_period)
    return decision and replay(decision, head) or Failure.PERIOD_CLOSED
  end
  -- An earlier attempt of this very call may have committed, and lost its reply, as the period ended.
  local resent = period ~= args.first_sent_in and last and decisions.find(id, last)
  if resent and sub(resent.record, 1, HEAD_BYTES) == head then return replay(resent, head) end
  local decision = may_be_known[i] and decisions.find(id, period)
    or spans.joined(Resets.PERIOD) and decisions.find(id, last)
  local period_then = not decision and time and time < allocator.now and spans.period_at(time)
  if period_then and period_then > -math.huge and period_then < period then
    decision = decisions.find(id, math.max(period_then, 1))
  end
  if decision then return replay(decision, head) end
  -- A retry that has crossed into a new period would charge a budget that outlasts periods twice.
  decision = wanted_period == 0 and may_be_known[i] and decisions.latest_lasting(id)
  local still_counts = is_recent_repeat(decision, head) and not decision[Part.RELEASE]
    and not decisions.overdue(decision) and decisions.lifetime(decision)
  return still_counts and replay(decision, head)
end

if clock.by_requests and #ids > 1 then
  local hold = ledger.next_holds('', 1)[1]
  next_expiry = math.min(hold and decode('>d', hold, 2) or math.huge, next_expiry)
end

-- `detailed` has, for each request that asks, its place and the numbers of the accounts that it names.
local details, detailed = args.detailed ~= '' and {}, {}
for at = 1, details and #args.detailed or 0, 8 do
  local place, number = decode('<I4i4', args.detailed, at)
  detailed[place + 1] = detailed[place + 1] or {}
  if number >= 0 then table.insert(detailed[place + 1], by_number[number]) end
end

local answers, decide_one, timed, last_timed = {}, args.replaces and replace or decide, 0, nil
local looks_back = period ~= args.first_sent_in or spans.joined(Resets.PERIOD)
for i = 1, #ids do
  local head, wanted_period, first_option, last_option =
    decode(REQUEST, args.requests, (i - 1) * REQUEST_BYTES + 1)
  local time, hold_seconds = false, 0
  if has_timings then time, hold_seconds = timing_of(i) end
  local clock_time, now, counted = clock.by_requests and time, allocator.now, count
  if i > 1 and work > MOST_WORK then break end
  if i > 1 and clock_time and (clock_time >= next_expiry or spans.would_turn(clock_time)) then break end
  if clock_time and clock_time > now then allocator.now = clock_time end
  if in_records[ids[i]] or in_lasting[ids[i]] then may_be_known[i] = true end
  local answer = (may_be_known[i] or wanted_period ~= 0 or looks_back or clock_time)
    and earlier_answer(i, head, wanted_period, clock_time)
    or decide_one(i, head, first_option, last_option, hold_seconds)
  if answer == Failure.BEHIND and i == 1 then
    ledger.expire(true)
    if ledger.is_behind then
      ledger.save()
      return ''
    end
    answer = decide_one(i, head, first_option, last_option, hold_seconds)
  end
  if answer == Failure.FAMILY_FULL and not args.dry_run then -- perhaps of members that are due to go
    if count > 0 then
      answer = Failure.BEHIND
    elseif ledger.sweep(1000) > 0 then
      ledger.save()
      return ''
    end
  end

  -- Only a new decision moves the clock.
  if count == counted then allocator.now = now end
  if answer == Failure.BEHIND then break end
  answers[i] = answer
  if details then details[i] = detailed[i] and detail_of(detailed[i]) or '' end
  if count == 0 and has_moved then break end
  if count > counted and time then
    traffic.count(time, 1)
    timed = timed + 1
    if clock_time then clock.stated, last_timed = time, ids[i] end
  end
end

if count == 0 then
  if not args.dry_run then write_nothing_new() end
  return {period_before, now_before, answers, details}
end
local reply = {period, encode('<d', allocator.now), answers, details}
if args.dry_run then return reply end

if last_timed then
  spans.hear(allocator.now, last_timed)
  allocator.is_changed = true
end
traffic.count(nil, count - timed)
if args.is_purchase then traffic.count_quotes(-1) end
counters[PROGRESS] = args.progress or counters[PROGRESS]
traffic.save()
ledger.sweep(2 * #ids + 30)
ledger.save(count)
if not learning then return reply end

-- The decisions stand by now, so nothing that goes wrong with keeping may fail them.
learning = open_learning()
if #kept > 0 then pcall(keep, learning, kept, args.room_bytes) end
reply[5] = pulse_of(learning, counters)
return reply
