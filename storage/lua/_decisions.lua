-- Comes before the scripts that touch decisions: where each one's record is kept, and for how long.
--
-- A record lies under its id in its period's `records`, which are dropped whole. While it may be needed for
-- longer than those, it lies in `lasting` instead, and the agenda says when it expires (H) or is due to go
-- (D). There an id's latest decision has the id for its field. Earlier ones have fields of their own (E).

-- A decision's field is its id. Other records put one of these bytes before it; no text has them.
local QUOTE, OLDER_SETTLEMENT, OLDER_RELEASE, EARLIER = '\254', '\253', '\252', '\251'

local decisions = {}
do
  -- Before a record in `lasting` stand the format, its period, and when it is due.
  local ENTRY, WHOLE_ENTRY, ENTRY_MARK = '<Bdd', '<Bddc0', 3
  -- Once its use no longer counts, a decision stays for one more of its spans, within these bounds.
  local LEAST_GRACE_SECONDS, MOST_GRACE_SECONDS = 300, 86400
  local LARGE_RECORD_BYTES = 8192
  local has_lasting
  local set_apart = {} -- by id: the periods that this script has given fields of their own

  -- Its table has a place for each part from the start, since growing one is slow.
  local function parsed(id, period, record, key)
    local decision, at = {false, false, false, false, false, false, false, false, false, false, false, false,
      id = id, period = period, record = record, key = key}, REASON_AT + 1
    while at <= #record do
      local kind, bytes
      kind, bytes, at = decode('<BI4c0', record, at)
      decision[kind] = (kind ~= Part.RELEASE or bytes ~= '') and bytes -- a late settlement undoes a release
    end
    work = work + #record / 256
    return decision
  end

  function decisions.append(decision, kind, bytes)
    decision[kind], decision.record = bytes, encode('<c0BI4c0', decision.record, kind, #bytes, bytes)
  end

  -- The charge that stands, and the period that its lines count from.
  function decisions.charge_of(decision)
    return decision[Part.FINAL_CHARGE] or decision[Part.CHARGE] or '', accounts.period(decision.period)
  end

  function decisions.lifetime(decision)
    local charge, period = decisions.charge_of(decision)
    return charges.lifetime(charge, period, time_of(decision.record))
  end

  function decisions.value_of(decision)
    if decision[Part.SETTLEMENT] then return (decode('<d', decision[Part.SETTLEMENT], 9)) end
    return decision[Part.CHOICE] and decode('<d', decision[Part.CHOICE]) or 0
  end

  -- When an open hold expires.
  local function expiry_of(decision)
    local hold = not decision[Part.SETTLEMENT] and not decision[Part.RELEASE] and decision[Part.HOLD]
    return hold and (decode('<d', hold))
  end

  -- When a hold expired that the ledger has yet to release.
  function decisions.overdue(decision)
    local expires_at = expiry_of(decision)
    return expires_at and expires_at <= allocator.now and expires_at
  end

  local function is_retained(record)
    return not allocator.retention or allocator.now - time_of(record) < allocator.retention
  end

  -- A record of a decision or a quote in its period's `records`, and that key.
  function decisions.in_period(period, field)
    local side = spans.records_side(period)
    for age = 0, side and (allocator.retention and 1 or 0) or -1 do
      local key = records_key(side, clock.generation - age)
      local record = store.get(key, field)
      if record and is_retained(record) then return record, key end
    end
  end

  -- An id's later periods sort first.
  local function earlier_field(id, period) return encode('>c1I4c0d', EARLIER, #id, id, 2 ^ 52 - period) end

  local function put_lasting(id, field, period, due_at, record)
    store.put(Keys.lasting, field, record and encode(WHOLE_ENTRY, ENTRY_MARK, period, due_at, record))
    has_lasting = true
    if field == id then return end
    store.list('E' .. field, record and true)
    set_apart[id] = set_apart[id] or {}
    table.insert(set_apart[id], period)
  end

  local function uses_lasting()
    if has_lasting == nil then has_lasting = redis.call('HLEN', Keys.lasting) > 1 end
    return has_lasting
  end

  local function in_field(id, field)
    local stored = uses_lasting() and store.get(Keys.lasting, field)
    if not stored then return end
    if stored:byte() ~= ENTRY_MARK then
      for k, each in ipairs(older_entries(stored)) do
        put_lasting(id, k == 1 and id or earlier_field(id, each.period), each.period, each.due_at,
          each.record)
      end
      stored = store.get(Keys.lasting, field)
    end
    local _, period, due_at, at = decode(ENTRY, stored)
    local decision = parsed(id, period, sub(stored, at), Keys.lasting)
    decision.field, decision.due_at, decision.letter = field, due_at, expiry_of(decision) and 'H' or 'D'
    return decision
  end

  local function lasting(id, period)
    local latest = in_field(id, id)
    if latest and latest.period == period then return latest end
    return period < allocator.period and has_lasting and in_field(id, earlier_field(id, period)) or nil
  end

  local function listing(decision)
    return encode('>c1d<dc0', decision.letter, decision.due_at, decision.period, decision.id)
  end

  -- The decision of an entry in the agenda, unless this script has dealt with it.
  function decisions.listed(entry)
    local period, id_at = decode('<d', entry, 10)
    local decision = lasting(sub(entry, id_at), period)
    return decision and listing(decision) == entry and decision
  end

  local function is_in_period(decision)
    return spans.records_side(decision.period) and is_retained(decision.record)
  end

  local function if_there(decision)
    return decision and (decision.due_at > allocator.now or decision.letter == 'H' or is_in_period(decision))
      and decision
  end

  function decisions.find(id, period)
    local decision = has_lasting ~= false and if_there(lasting(id, period))
    if decision then return decision end
    local record, key = decisions.in_period(period, id)
    if record and record:byte(REASON_AT) % 128 < FORMAT_MARK then
      record = older_record(period, record, store.get(key, OLDER_SETTLEMENT .. id),
        store.get(key, OLDER_RELEASE .. id))
    end
    return record and parsed(id, period, record, key)
  end

  function decisions.latest_lasting(id) return if_there(in_field(id, id)) end

  -- In the latest period that has this id.
  function decisions.latest(id)
    local last = clock.spans[Resets.PERIOD].last
    local latest = decisions.find(id, allocator.period) or last and decisions.find(id, last)
    if latest or not has_lasting then return latest end
    latest = decisions.latest_lasting(id)
    local prefix, periods = 'E' .. sub(earlier_field(id, 0), 1, -9), {unpack(set_apart[id] or {}, 1, 16)}
    for _, entry in ipairs(store.entries(prefix, prefix .. '\255', 16)) do
      periods[#periods + 1] = 2 ^ 52 - decode('>d', entry, #prefix + 1)
    end
    for _, period in pairs(periods) do
      if not latest or period > latest.period then latest = if_there(lasting(id, period)) or latest end
    end
    return latest
  end

  -- Gives, for each of many ids, whether it may have a decision in this period or a lasting one.
  function decisions.read_ahead(ids, are_wanted)
    local found = {}
    if allocator.has_large_records then return setmetatable(found, {__index = function() return true end}) end
    for age = 0, allocator.retention and 1 or 0 do
      store.read_ahead(records_key(spans.records_side(allocator.period), clock.generation - age), ids, found,
        are_wanted)
    end
    if uses_lasting() then store.read_ahead(Keys.lasting, ids, found, true) end
    return found
  end

  local function take_out(decision)
    if decision.letter and decision.due_at < math.huge then store.list(listing(decision), false) end
    if decision.letter then
      put_lasting(decision.id, decision.field, decision.period, 0, false)
    elseif decision.key then
      store.put(decision.key, decision.id, false)
    end
  end

  -- Until when a decision may be needed, beyond its period.
  local function needed_until(decision, has_changed)
    local counts, longest = decisions.lifetime(decision)
    counts = not decision[Part.RELEASE] and counts or has_changed and decision.letter and 0
    if not counts then return 0 end
    local grace = math.max(LEAST_GRACE_SECONDS, math.min(longest, MOST_GRACE_SECONDS))
    local due_at = allocator.now + counts + grace
    if not allocator.retention or clock.has_season then return due_at end
    local since = has_changed and decision[Part.HOLD] and allocator.now or time_of(decision.record)
    return math.min(due_at, since + allocator.retention)
  end

  function decisions.put_in_period(key, id, record)
    store.put(key, id, record)
    if #record > LARGE_RECORD_BYTES then store.put(META, 'has_large_records', 1) end
  end

  -- Puts a decision where it now belongs, or nowhere. `may_last` is false if its accounts are all numbered.
  function decisions.file(decision, has_changed, may_last)
    local id, period, expires_at = decision.id, decision.period, expiry_of(decision)
    local due_at = expires_at or (may_last or decision.letter) and needed_until(decision, has_changed) or 0
    if not expires_at and due_at <= allocator.now then
      if decision.letter then take_out(decision) end
      local key = not decision.letter and decision.key
        or is_in_period(decision) and records_key(spans.records_side(period), clock.generation)
      if key then decisions.put_in_period(key, id, decision.record) end
      return
    end
    take_out(decision)
    local field, other = decision.letter and decision.field or id, not decision.letter and in_field(id, id)
    if other and other.period == period then
      take_out(other) -- its retention has ended
    elseif other and other.period < period then
      put_lasting(id, earlier_field(id, other.period), other.period, other.due_at, other.record)
    elseif other then
      field = earlier_field(id, period)
    end
    decision.due_at, decision.letter = due_at, expires_at and 'H' or 'D'
    put_lasting(id, field, period, due_at, decision.record)
    if due_at < math.huge then store.list(listing(decision), true) end
    if #decision.record > LARGE_RECORD_BYTES then store.put(META, 'has_large_records', 1) end
  end

  decisions.parsed = parsed

  -- Filing needs only these of its parts.
  function decisions.file_new(id, period, record, charge, hold)
    work = work + #record / 256
    decisions.file({id = id, period = period, record = record, due_at = false, letter = false,
      [Part.CHARGE] = charge, [Part.HOLD] = hold}, true, true)
  end
end
