-- Comes before the scripts that touch decisions: where each is kept, and for how long.
--
-- Most lie in their period's `records`, which are dropped whole. An open hold, or a decision whose use
-- outlasts its period, lies in `lasting`, and the agenda says when it expires or may go.

-- A record is a head (fingerprint and nonce), a stamp (time and policy), a reason with the accounts that
-- blocked, perhaps an annex, and then any option: its value, its id and its uses.
local HEAD_BYTES = 16
local STAMP, REASON, CHOICE, CHOICE_BYTES = '<dI4', '<BI4', '<dI4', 12
-- The annex: the tick, a hold's expiry, a kept request's rank and place, references, and a forced overage.
local ANNEX, HAS_ANNEX = '<ddddI4c0I4c0', 128
local NO_EXPIRY, NOT_KEPT = 0, -1
-- A settlement is a nonce, perhaps an annex with its value and references, and three lists of uses.
local SETTLEMENT_ANNEX, SETTLEMENT_HAS_ANNEX, NONCE_BYTES = '<c4dI4c0', '\255\255\255\255', 8

-- A decision's field is its id. Other records put one of these bytes before the id; no text has them.
local QUOTE, SETTLEMENT, RELEASE = '\254', '\253', '\252'

local function time_of(record) return (decode('<d', record, HEAD_BYTES + 1)) end

-- Whether a decision or a quote is there, and within the retention. Both keep their time in the same place.
local function is_live(allocator, record)
  if not record or not allocator.retention then return record end
  return allocator.now - time_of(record) < allocator.retention and record
end

-- A live record in one period's `records`, and its key.
local function find_record(allocator, period, field)
  if period > allocator.stored_period then return end
  for generation = allocator.generation, allocator.generation - (allocator.retention and 1 or 0), -1 do
    local key = records_key(period, generation)
    local record = is_live(allocator, redis.call('HGET', key, field))
    if record then return record, key end
  end
end

-- A decision, with what its record says. It has no `uses` if it is a refusal.
local function unpacked(id, period, record, settlement, release, key)
  local reason, blocked, at = decode(REASON, record, HEAD_BYTES + 13)
  local decision = {id = id, period = period, record = record, settlement = settlement, release = release,
    value = false, uses = false, key = key}
  local _
  at = at + NUMBER_BYTES * blocked
  if reason >= HAS_ANNEX then
    reason = reason - HAS_ANNEX
    decision.tick, decision.expires_at, decision.rank, decision.place, decision.references, _, at =
      decode(ANNEX, record, at)
  end
  if reason <= FALLBACK then
    local value, id_bytes, id_at = decode(CHOICE, record, at)
    decision.value, decision.uses = value, sub(record, id_at + id_bytes)
  end
  return decision
end

-- The value, the uses and their references that stand for a decision: its settlement's, if it has one.
local function charge_of(decision)
  local settlement = decision.settlement
  if not settlement then return decision.value, decision.uses, decision.references or '' end
  local value, references, at = decision.value, '', NONCE_BYTES + 1
  if sub(settlement, at, at + 3) == SETTLEMENT_HAS_ANNEX then
    value, references, at = select(2, decode(SETTLEMENT_ANNEX, settlement, at))
  end
  return value, sub(settlement, at, at - 1 + (#settlement - at + 1) / 3), references
end

local function is_open_hold(decision)
  return (decision.expires_at or NO_EXPIRY) ~= NO_EXPIRY and not decision.settlement and not decision.release
end

local function open_records(allocator)
  -- Under an id, `lasting` has an entry for each period that used it: the period, when the entry is due, the
  -- record, and the settlement and release or nothing.
  local ENTRY = '<ddI4c0I4c0I4c0'
  -- Once its use no longer counts, a decision stays this long, so that its last call can be repeated.
  local GRACE_SECONDS = 86400
  local NOTHING = {} -- the shelf of every id that has none
  local records = {}
  local shelves, changed_shelves, found = {}, {}, {}
  local fields_by_key, unlisted = {}, {}

  local function listing(decision)
    local letter = decision.is_listed_as_hold and 'H' or 'D'
    return letter .. encode('>d<d', decision.due_at, decision.period) .. decision.id
  end

  local function shelf_of(id, stored)
    if shelves[id] then return shelves[id] end
    if allocator.format ~= SECOND_FORMAT then return NOTHING end
    if stored == nil then stored = redis.call('HGET', LASTING, id) end
    local shelf, at = stored and {} or NOTHING, 1
    while stored and at <= #stored do
      local period, due_at, record, settlement, release
      period, due_at, record, settlement, release, at = decode(ENTRY, stored, at)
      local decision = unpacked(id, period, record, settlement ~= '' and settlement,
        release ~= '' and release)
      decision.due_at, decision.is_listed_as_hold = due_at, is_open_hold(decision)
      shelf[#shelf + 1] = decision
    end
    shelves[id] = shelf
    return shelf
  end

  local function is_within_its_period(decision)
    return decision.period >= allocator.period - 1 and is_live(allocator, decision.record)
  end

  local function on_shelf(id, period)
    for _, decision in ipairs(shelf_of(id)) do
      if decision.period == period then return decision end
    end
  end
  records.on_shelf = on_shelf

  local function is_there(decision)
    return decision
      and (decision.due_at > allocator.now or is_open_hold(decision) or is_within_its_period(decision))
  end

  local function write_field(key, field, content)
    local fields = fields_by_key[key] or {}
    local count = #fields
    fields_by_key[key], fields[count + 1], fields[count + 2] = fields, field, content
  end

  local function found_in(period)
    found[period] = found[period] or {}
    return found[period]
  end

  local function read_endings(key, ids, stored)
    local function read(prefix)
      local fields = {unpack(ids)} -- of the right size at once
      for i = 1, #ids do fields[i] = prefix .. ids[i] end
      return redis.call('HMGET', key, unpack(fields))
    end
    local period, settlements, releases = allocator.period, read(SETTLEMENT), read(RELEASE)
    local known = found_in(period)
    for i = 1, #ids do
      if stored[i] and (not allocator.retention or is_live(allocator, stored[i])) then
        known[ids[i]] = unpacked(ids[i], period, stored[i], settlements[i], releases[i], key)
      end
    end
  end

  -- Reads ahead for many ids. Gives, for each, whether this period may have a decision of it.
  function records.read_ahead(ids, are_wanted)
    local period, seen = allocator.period, {}
    if #ids == 0 then return seen end
    if period <= allocator.stored_period then
      local key = records_key(period, allocator.generation)
      seen = redis.call('HMGET', key, unpack(ids))
      if are_wanted then read_endings(key, ids, seen) end
      if allocator.retention and not are_wanted then
        local older = redis.call('HMGET', records_key(period, allocator.generation - 1), unpack(ids))
        for i = 1, #ids do seen[i] = seen[i] or older[i] end
      end
    end
    if allocator.format == SECOND_FORMAT then
      local stored = redis.call('HMGET', LASTING, unpack(ids))
      for i = 1, #ids do
        if shelf_of(ids[i], stored[i]) ~= NOTHING then seen[i] = true end
      end
    end
    return seen
  end

  -- The decision of an id in one period, or nil.
  function records.find_in(period, id)
    if shelf_of(id) ~= NOTHING then
      local decision = on_shelf(id, period)
      if is_there(decision) then return decision end
    end
    if period < allocator.period - 1 then return end
    local known = found_in(period)
    if known[id] then return known[id] end
    local record, key = find_record(allocator, period, id)
    if not record then return end
    local settlement, release = unpack(redis.call('HMGET', key, SETTLEMENT .. id, RELEASE .. id))
    known[id] = unpacked(id, period, record, settlement, release, key)
    return known[id]
  end

  -- Period 0 means the latest that has this id. Gives the reason too, if there is no such decision.
  function records.find(period, id)
    if period ~= 0 then
      local decision = period <= allocator.period and records.find_in(period, id)
      return decision, period < allocator.period - 1 and 'period_closed' or 'unknown_decision'
    end
    local known = (shelves[id] or NOTHING) == NOTHING and found[allocator.period]
      and found[allocator.period][id]
    local latest = known or records.find_in(allocator.period, id) or records.find_in(allocator.period - 1, id)
    if latest then return latest end
    for _, decision in ipairs(shelf_of(id)) do
      if is_there(decision) and (not latest or decision.period > latest.period) then latest = decision end
    end
    return latest, 'unknown_decision'
  end

  local function take_off_shelf(decision)
    local shelf = shelf_of(decision.id)
    for k, other in ipairs(shelf) do
      if other == decision then table.remove(shelf, k) end
    end
    if decision.due_at < math.huge then unlisted[#unlisted + 1] = listing(decision) end
    changed_shelves[decision.id] = shelf
  end

  -- Keeps a decision in `lasting`, for as long as it is held or `counts_until` says that its use counts.
  function records.shelve(decision, counts_until)
    local id, shelf = decision.id, shelf_of(decision.id)
    local earlier = shelf ~= NOTHING and on_shelf(id, decision.period)
    if earlier then take_off_shelf(earlier) end
    decision.is_listed_as_hold = is_open_hold(decision)
    decision.due_at = math.max(counts_until or 0, allocator.now) + GRACE_SECONDS
    if decision.is_listed_as_hold then
      decision.due_at = decision.expires_at
    elseif allocator.retention and not allocator.has_season then
      local was_held = (decision.expires_at or NO_EXPIRY) ~= NO_EXPIRY
      local since = was_held and allocator.now or time_of(decision.record)
      decision.due_at = math.min(decision.due_at, since + allocator.retention)
    end
    if shelf == NOTHING then shelf = {decision} else shelf[#shelf + 1] = decision end
    shelves[id], changed_shelves[id] = shelf, shelf
    decision.is_to_list = true
    records.has_lasting = true
  end

  -- Records a decision's new settlement or release, as `prefix` says.
  function records.amend(decision, prefix, counts_until)
    if decision.key then
      local content = prefix == RELEASE and decision.release or decision.settlement
      write_field(decision.key, prefix .. decision.id, content)
    end
    if counts_until or decision.due_at then records.shelve(decision, counts_until) end
  end

  -- A decision that is due to leave `lasting` goes to its period's records, if those still stand.
  function records.drop(decision)
    take_off_shelf(decision)
    if not is_within_its_period(decision) then return end
    local generation = allocator.retention and math.floor(time_of(decision.record) / allocator.retention) or 0
    local key, id = records_key(decision.period, generation), decision.id
    write_field(key, id, decision.record)
    if decision.settlement then write_field(key, SETTLEMENT .. id, decision.settlement) end
    if decision.release then write_field(key, RELEASE .. id, decision.release) end
  end

  function records.unlist(entry) unlisted[#unlisted + 1] = entry end

  local function save_shelves()
    local written, emptied, entries = {}, {}, {}
    for id, shelf in pairs(changed_shelves) do
      local packed = ''
      for k = 1, #shelf do
        local decision = shelf[k]
        local record, settlement, release = decision.record, decision.settlement or '', decision.release or ''
        packed = packed .. encode(ENTRY, decision.period, decision.due_at, #record, record,
          #settlement, settlement, #release, release)
        if decision.is_to_list and decision.due_at < math.huge then
          entries[#entries + 1] = 0
          entries[#entries + 1] = listing(decision)
        end
      end
      if packed == '' then
        emptied[#emptied + 1] = id
      else
        written[#written + 1] = id
        written[#written + 1] = packed
      end
    end
    call_in_parts('HSET', LASTING, written)
    call_in_parts('HDEL', LASTING, emptied)
    call_in_parts('ZREM', AGENDA, unlisted)
    call_in_parts('ZADD', AGENDA, entries)
  end

  function records.save()
    for key, fields in pairs(fields_by_key) do call_in_parts('HSET', key, fields) end
    if next(changed_shelves) or #unlisted > 0 then save_shelves() end
  end

  return records
end
