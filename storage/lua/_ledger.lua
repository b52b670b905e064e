-- Comes before the scripts that read or change the ledger: balances and records together, brought up to now.
-- Nothing is written until `save`. `service/replay/ledger.py` is this file's twin.

-- The later of a time, which may be false, and the time until which this much of an account's use counts.
local function later_count(latest, account, amount)
  local time = amount > 0 and account.counts_until
  return time and time > (latest or 0) and time or latest
end

local function open_ledger(allocator, uses)
  -- One script expires no more holds than this, so that it never keeps Redis long.
  local MOST_EXPIRIES = 500
  local BY_THE_LEDGER = string.rep('\0', NONCE_BYTES)
  local PAST_ALL = string.rep('\255', 9) -- sorts after every subject of the agenda
  local books, records = open_books(allocator, uses), open_records(allocator)
  local ledger = {books = books, records = records}
  local add = books.add
  local outcomes = {} -- of kept requests
  local returned = 0 -- how many decisions' worth of this period's use has come back

  local function accounts_of(decision, references)
    return books.accounts(decision.period, decision.tick or allocator.tick, references)
  end

  -- Until when some of these uses count, beyond their period. False if none does.
  local function counted_until(accounts, packed)
    local latest = false
    for at = 1, #packed, USE_BYTES do
      local number, billionths, units = decode(USE, packed, at)
      latest = later_count(latest, accounts[number], units + billionths)
    end
    return latest
  end

  -- How far each of these uses' accounts is past its limit, as a list of uses.
  function ledger.excesses(accounts, packed, first, last)
    local list = ''
    for at = first, last, USE_BYTES do
      local number = decode(NUMBER, packed, at)
      local units, billionths = books.excess(accounts[number], 0, 0)
      list = list .. (units < 0 and encode(USE, number, 0, 0) or encode(USE, number, billionths, units))
    end
    return list
  end

  -- Takes a decision's use off its accounts (sign -1), or puts it back (sign 1).
  function ledger.move(decision, sign)
    local _, charged, references = charge_of(decision)
    if charged then
      add(accounts_of(decision, references), sign, charged, 1, #charged, decision.settlement)
    end
  end

  local function note_outcome(decision, time, body)
    if (decision.place or NOT_KEPT) ~= NOT_KEPT then outcomes[#outcomes + 1] = {decision, time, body} end
  end

  -- The decision's use must have been moved off already.
  function ledger.mark_released(decision, nonce, time)
    if decision.uses then
      local counters = books.sheet(decision.period).counters
      counters[RELEASED] = counters[RELEASED] + 1
      counters[RELEASED_VALUE] = counters[RELEASED_VALUE] + charge_of(decision)
      local is_replaced = not (nonce or time)
      if decision.period == allocator.period and not is_replaced then returned = returned + 1 end
      note_outcome(decision, time or allocator.now, '')
    end
    decision.release = nonce or BY_THE_LEDGER
    records.amend(decision, RELEASE)
  end

  -- Replaces a decision's estimate. Without `actual` its use stays, and without `value` its value.
  -- Gives whether any of its accounts is then past its limit.
  function ledger.settle(decision, nonce, value, actual, references, outcome)
    local estimate, estimate_references = decision.uses, decision.references or ''
    if not actual then actual, references = estimate, estimate_references end
    local sheet = books.sheet(decision.period)
    local estimated = estimate_references == '' and sheet.accounts
      or accounts_of(decision, estimate_references)
    local accounts = references == estimate_references and estimated or accounts_of(decision, references)
    -- A decision's first account stands for all of them in telling how much of it came back.
    local first, reserved, used_before
    if estimate ~= '' and decision.period == allocator.period then
      local number, billionths, units = decode(USE, estimate)
      first, reserved = estimated[number], units + billionths / 1e9
      used_before = first.units + first.billionths / 1e9
    end
    add(estimated, -1, estimate, 1, #estimate)
    local is_over = add(accounts, 1, actual, 1, #actual, true)
    if first and reserved > 0 then
      local freed = used_before - first.units - first.billionths / 1e9
      if freed > 0 then returned = returned + freed / reserved end
    end

    -- The worker reports the overage as the excess after, less the excess before. Any equal lists give none.
    local before, after = actual, actual
    if is_over then
      after = ledger.excesses(accounts, actual, 1, #actual)
      add(accounts, -1, actual, 1, #actual)
      add(estimated, 1, estimate, 1, #estimate)
      before = ledger.excesses(accounts, actual, 1, #actual)
      add(estimated, -1, estimate, 1, #estimate)
      add(accounts, 1, actual, 1, #actual)
    end

    local annex = ''
    value = value or decision.value
    if value ~= decision.value or references ~= '' then
      sheet.counters[VALUE] = sheet.counters[VALUE] + (value - decision.value)
      annex = encode(SETTLEMENT_ANNEX, SETTLEMENT_HAS_ANNEX, value, #references, references)
      ledger.needs_second_format = true
    end
    decision.settlement = nonce .. annex .. actual .. before .. after
    local counts_until = references ~= '' and counted_until(accounts, actual)
    records.amend(decision, SETTLEMENT, counts_until)
    if decision.place then note_outcome(decision, allocator.now, outcome) end
    return is_over
  end

  local function due(letter, time, most)
    local last = agenda_entry(letter, time, PAST_ALL)
    return redis.call('ZRANGE', AGENDA, '[' .. letter, '(' .. last, 'BYLEX', 'LIMIT', 0, most)
  end

  local function listed_decision(entry)
    local period, id_at = decode('<d', entry, 10)
    return records.on_shelf(sub(entry, id_at), period) or refuse('damaged')
  end
  ledger.listed_decision = listed_decision

  -- The holds that will expire next, from just after one entry of the agenda or else from now.
  function ledger.next_holds(after, most)
    if allocator.format ~= SECOND_FORMAT then return {} end
    local from = agenda_entry('H', allocator.now, PAST_ALL)
    if after ~= '' and decode('>d', after, 2) > allocator.now then from = after end
    return redis.call('ZRANGE', AGENDA, '(' .. from, '(I', 'BYLEX', 'LIMIT', 0, most)
  end

  -- Frees up to so many decisions and members that are due to go.
  function ledger.sweep(most)
    if allocator.format ~= SECOND_FORMAT then return end
    for _, entry in ipairs(due('D', allocator.now, most)) do
      local decision = listed_decision(entry)
      if decision.due_at <= allocator.now then records.drop(decision) end
    end
    for _, entry in ipairs(due('M', allocator.now, most)) do
      books.forget(sub(entry, 10))
      records.unlist(entry)
    end
  end

  local function save_returned()
    local period, earlier = unpack(redis.call('HMGET', META, 'returned_period', 'returned'))
    earlier = tonumber(period) == allocator.period and tonumber(earlier) or 0
    redis.call('HSET', META, 'returned_period', digits(allocator.period), 'returned', earlier + returned)
  end

  -- `new_records` are fields for this period's records, and their contents.
  function ledger.save(new_records)
    local is_second = allocator.format == SECOND_FORMAT or ledger.needs_second_format or records.has_lasting
    if is_second then
      will_call('SETRANGE', 'HSET', 'HDEL', 'ZADD', 'ZREM')
    else
      will_call('SETRANGE', 'HSET')
    end
    store_time(allocator)
    if is_second then take_second_format(allocator) end
    if new_records then
      call_in_parts('HSET', records_key(allocator.period, allocator.generation), new_records)
    end
    records.save()
    books.save()
    if returned > 0 then save_returned() end
    -- The ledger stands by now, so nothing that goes wrong with keeping may fail it.
    if #outcomes > 0 and allocator.learns then pcall(keep_outcomes, allocator, outcomes) end
  end

  -- Releases the holds that have expired. If more remain than one script may take, this one saves its share
  -- and is sent again, so that no request is refused for use that is already free.
  function ledger.expire(may_save)
    if allocator.format ~= SECOND_FORMAT then return end
    local entries = due('H', allocator.now, MOST_EXPIRIES + 1)
    for k = 1, math.min(#entries, MOST_EXPIRIES) do
      local decision = listed_decision(entries[k])
      ledger.move(decision, -1)
      ledger.mark_released(decision, nil, decision.expires_at)
    end
    ledger.has_expired = #entries > 0
    if #entries > MOST_EXPIRIES and may_save and catch_up(ledger.save) then refuse('behind') end
  end

  return ledger
end

-- The ledger as it stands now, for a script that only reads it.
local function read_ledger(revision, uses)
  local allocator = look_at_revision(revision)
  local ledger = open_ledger(allocator, uses)
  ledger.expire(true)
  catch_up(ledger.has_expired and ledger.save or function() store_time(allocator) end)
  return allocator, ledger
end

local function as_reply(decision)
  return {decision.period, decision.record, decision.settlement or false, decision.release or false}
end
