-- Comes before the scripts that read or change the ledger: how a decision ends, and what falls due by itself.
-- Nothing is written until `save`. `service/replay/ledger.py` is this file's twin.

local ledger = {}
do
  -- So that one script never keeps Redis long. What is left takes another.
  local MOST_EXPIRIES = 1000
  -- In place of a call's nonce. Format 2 wrote the first for both.
  local EXPIRED, REPLACED = encode('<I4I4', 0, 0), encode('<I4I4', 1, 0)
  local outcomes = {} -- of kept requests
  local returned = 0 -- how many decisions' worth of this period's use has come back
  local expired, swept, last_expired = 0, 0, 'H'

  local function up_to(letter, time) return encode('>c1d', letter, time) .. string.rep('\255', 9) end

  -- Takes a decision's use off its accounts (sign -1), or puts it back (sign 1).
  function ledger.move(decision, sign)
    local charge, period = decisions.charge_of(decision)
    charges.post(charge, period, sign, decision[Part.SETTLEMENT])
  end

  local function note_outcome(decision, time, body)
    if not decision[Part.KEPT] then return end
    local rank, place = decode('<dd', decision[Part.KEPT])
    outcomes[#outcomes + 1] = {rank, decision.period, place, time, body}
  end

  -- The decision's use must have been moved off already. With neither a nonce nor a time, it was replaced.
  function ledger.mark_released(decision, nonce, time)
    if allocator.journal_entries and (nonce or time) then
      journal.ended(time and Event.EXPIRY or Event.RELEASE, decision, time or allocator.now, 0,
        decisions.value_of(decision), '', (decisions.charge_of(decision)))
    end
    if decision[Part.CHOICE] then
      usage.post(decision, -1)
      local counters = accounts.period(decision.period).counters
      counters[RELEASED] = counters[RELEASED] + 1
      counters[RELEASED_VALUE] = counters[RELEASED_VALUE] + decisions.value_of(decision)
      if decision.period == allocator.period and (nonce or time) then returned = returned + 1 end
      note_outcome(decision, time or allocator.now, '')
    end
    decisions.append(decision, Part.RELEASE, nonce or time and EXPIRED or REPLACED)
    decisions.file(decision, true, false)
  end

  function ledger.expire_if_due(decision)
    local expired_at = decisions.overdue(decision)
    if not expired_at then return end
    ledger.move(decision, -1)
    ledger.mark_released(decision, nil, expired_at)
    expired = expired + 1
  end

  function ledger.has_expired(decision)
    return decision[Part.RELEASE] == EXPIRED and decision[Part.HOLD]
      and decode('<d', decision[Part.HOLD]) <= allocator.now
  end

  -- The record as it stands now, even if the ledger has yet to release it.
  function ledger.record_of(decision)
    return decisions.overdue(decision) and decision.record .. part(Part.RELEASE, EXPIRED) or decision.record
  end

  -- Gives a decision its final value and use; each stays if it is absent. Gives the overage, or a failure.
  -- A hold that has expired is charged again.
  function ledger.settle(decision, nonce, value, uses, references, outcome)
    local estimate, period = decisions.charge_of(decision)
    local first, used_before, reserved
    if estimate ~= '' then first, used_before, reserved = charges.first_of(estimate, period) end
    accounts.has_too_many_members = false
    local is_late = decision[Part.RELEASE]
    local standing = is_late and '' or estimate
    local has_tags, final, growth = charges.post(standing, period, -1), uses or estimate, nil
    local by_number = accounts.by_number(references, period, references ~= '' and time_of(decision.record))
    if uses and (has_tags or is_late or references ~= '') then
      final, growth = charges.correct(charges.owned(estimate, period), uses, by_number, period)
      final = final .. growth
    end
    local overage, _, may_be_over = '', charges.post(final, period, 1, true)
    if may_be_over and (uses or is_late) then
      growth = is_late and final or growth
        or select(2, charges.correct(charges.owned(estimate, period), uses, by_number, period))
      overage = charges.overage(growth, period)
    end
    if accounts.has_too_many_members or overage ~= '' and ledger.is_behind then
      charges.post(final, period, -1, true)
      charges.post(standing, period, 1)
      return nil, ledger.is_behind and Failure.BEHIND or Failure.FAMILY_FULL
    end
    -- A decision's first account stands for all of them in telling how much of it came back.
    if first and reserved > 0 and not is_late and period.id == allocator.period then
      returned = returned + math.max(used_before - first.units - first.billionths / BILLION, 0) / reserved
    end

    local counters, value_before = period.counters, decisions.value_of(decision)
    value = value or value_before
    if is_late then
      counters[RELEASED] = counters[RELEASED] - 1
      counters[RELEASED_VALUE] = counters[RELEASED_VALUE] - value_before
      decisions.append(decision, Part.RELEASE, '')
      decision[Part.RELEASE] = false
    end
    if value ~= value_before then counters[VALUE] = counters[VALUE] + (value - value_before) end
    if is_late or value ~= value_before or final ~= estimate then
      usage.correct(decision, value, final, not is_late and value_before, standing)
    end
    if allocator.journal_entries then
      journal.ended(Event.SETTLEMENT, decision, allocator.now, value, is_late and 0 or value_before, final,
        standing)
    end
    decisions.append(decision, Part.SETTLEMENT, encode('<c8d', nonce, value))
    if final ~= estimate then decisions.append(decision, Part.FINAL_CHARGE, final) end
    if overage ~= '' then decisions.append(decision, Part.FINAL_OVERAGE, overage) end
    decisions.file(decision, true, has_tags or is_late or references ~= '')
    note_outcome(decision, allocator.now, outcome)
    return overage
  end

  -- The holds that will expire next, from just after one entry of the agenda or else from now.
  function ledger.next_holds(after, most)
    local is_ahead = after ~= '' and decode('>d', after, 2) > allocator.now
    return store.entries(is_ahead and after or up_to('H', allocator.now), 'I', most)
  end

  -- Releases some of the holds that have expired. `is_behind` then says whether more have. Unless
  -- `is_needed`, it leaves those that only a clock in doubt has passed.
  function ledger.expire(is_needed)
    local entries = store.entries(last_expired, up_to('H', allocator.now), MOST_EXPIRIES + 1)
    local latest, done = is_needed and allocator.now or trusted_time(), 0
    work = 0
    while done < math.min(#entries, MOST_EXPIRIES) and work <= MOST_WORK do
      if decode('>d', entries[done + 1], 2) > latest then break end
      done, last_expired = done + 1, entries[done + 1]
      local decision = decisions.listed(last_expired)
      if decision then ledger.expire_if_due(decision) end
    end
    work, ledger.is_behind = 0, done < #entries
    return done
  end

  local function refile(entry)
    local decision = decisions.listed(entry)
    if decision then decisions.file(decision) end
  end

  -- Frees up to so many credits, decisions and members that are due to go. Gives how many.
  function ledger.sweep(most)
    if clock.doubted_from and not clock.is_lagging then return 0 end
    work = 0
    for letter, free in pairs({C = credits.drop_if_over, D = refile, M = accounts.forget}) do
      for _, entry in ipairs(store.entries(letter, up_to(letter, allocator.now), most)) do
        if work > MOST_WORK then break end
        store.list(entry, false)
        free(entry)
        swept = swept + 1
      end
    end
    return swept
  end

  -- `added` counts the records that it makes or enlarges. A full Redis takes a step that frees as many.
  function ledger.save(added)
    usage.save()
    if journal.has_news() then will_call('XADD') end
    if #accounts.changed > 0 or store.does_more_than_set then will_call('HDEL', 'ZADD', 'ZREM') end
    will_call('SETRANGE', 'HSET')
    if returned > 0 then
      local earlier = tonumber(store.get(META, 'returned_period')) == allocator.period
        and store.get(META, 'returned')
      store.put(META, 'returned_period', digits(allocator.period))
      store.put(META, 'returned', (earlier or 0) + returned)
    end
    if (added or 0) <= swept and swept + expired > 0 then write_even_if_full() end
    spans.save()
    accounts.save_numbered()
    accounts.save_named()
    store.flush()
    journal.save()
    -- The ledger stands by now, so nothing that goes wrong with keeping may fail it.
    if #outcomes > 0 and allocator.learns then pcall(keep_outcomes, outcomes) end
    outcomes, returned = {}, 0
  end

  -- Does some of what is due, as a script that only reads may. Gives whether it should be sent again.
  function ledger.tidy(most_swept)
    local expiries = ledger.expire()
    local is_done = expiries + ledger.sweep(most_swept) == 0
    return try_to(is_done and spans.save or ledger.save) and expiries > 0 and ledger.is_behind
  end

  -- For a script that may not save, and so expires holds in memory alone. If there are too many for one
  -- script, it gives the `resume` for the next: the last hold, and the balances of its accounts so far.
  function ledger.expire_in_memory(by_number, named, resume)
    if resume ~= '' then
      local first
      last_expired, first = decode('<I4c0', resume)
      for at = first, #resume, USE_BYTES do
        local number, billionths, units = decode(USE, resume, at)
        local account = by_number[number].whole or by_number[number]
        account.units, account.billionths = units, billionths
      end
    end
    ledger.expire(true)
    if not ledger.is_behind then return end
    local rows = {encode('<I4c0', #last_expired, last_expired)}
    for _, numbers in ipairs({accounts.period(allocator.period).numbered, named or {}}) do
      for number in pairs(numbers) do
        rows[#rows + 1] = encode(USE, number, by_number[number].billionths, by_number[number].units)
      end
    end
    return table.concat(rows)
  end
end

-- Period 0 means the latest that has this id. Gives the reason too, if there is no such decision.
local function find_decision(id, period)
  if period == 0 then return decisions.latest(id), 'unknown_decision' end
  return period <= allocator.period and decisions.find(id, period),
    period < allocator.period - 1 and 'period_closed' or 'unknown_decision'
end
