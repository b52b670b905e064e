-- Comes before the scripts that touch decisions: a record of format 1 or 2, as format 3 has it.
-- It is read so when it is needed, and stored so once it changes.

-- A record is a fingerprint, a nonce, a time, a policy and its reason plus this mark. Sized parts follow.
local HEAD_BYTES, REASON_AT, FORMAT_MARK = 16, 29, 64

local function part(kind, bytes) return encode('<BI4c0', kind, #bytes, bytes) end
local function time_of(record) return (decode('<d', record, HEAD_BYTES + 1)) end

local function older_record(period, record, settlement, release)
  local HAS_ANNEX, SETTLEMENT_HAS_ANNEX = 128, '\255\255\255\255'
  local reason, blocked, blocked_at = decode('<BI4', record, REASON_AT)
  local at = blocked_at + 4 * blocked
  local span_id, expires_at, rank, place, references, excesses = nil, 0, 0, -1, '', ''
  if reason >= HAS_ANNEX then
    reason = reason - HAS_ANNEX
    span_id, expires_at, rank, place, references, excesses, at = decode('<ddddI4c0I4c0', record, at)
  end

  local tags = {}
  local function read_references(packed)
    local from = 1
    while from <= #packed do
      local number, resource, family, kind, id, name
      number, resource, family, kind, id, name, from = decode(REFERENCE, packed, from)
      -- A record that lacks its span takes it from its own time.
      if kind ~= Resets.NEVER then
        id = kind == Resets.PERIOD and period or span_id or spans.id_at(kind, time_of(record))
      end
      tags[number] = encode(NAMED_TAG, resource, id, kind, family) .. name
    end
  end
  local function line(number, units, billionths)
    return encode(USE, tags[number] and TAGGED + #tags[number] or number, billionths, units)
      .. (tags[number] or '')
  end

  -- With `less`, only what each use exceeds that list's by.
  local function charge(uses, less)
    local lines = {}
    for from = 1, #uses, USE_BYTES do
      local number, billionths, units = decode(USE, uses, from)
      if less then
        local _, less_billionths, less_units = decode(USE, less, from)
        units, billionths = carried(units - less_units, billionths - less_billionths)
      end
      if not less or units >= 0 and units + billionths > 0 then
        lines[#lines + 1] = line(number, units, billionths)
      end
    end
    return table.concat(lines)
  end
  local function overage(before_and_after)
    local half = #before_and_after / 2
    return charge(sub(before_and_after, half + 1), sub(before_and_after, 1, half))
  end

  read_references(references)
  local parts, short = {sub(record, 1, REASON_AT - 1), string.char(reason + FORMAT_MARK)}, {}
  local function add(kind, bytes) parts[#parts + 1] = part(kind, bytes) end
  for k = 1, blocked do short[k] = line(decode('<I4', record, blocked_at + 4 * (k - 1)), 0, 0) end
  if blocked > 0 then add(Part.BLOCKED, table.concat(short)) end
  if reason <= Reason.FALLBACK then
    local value, option, uses_at = decode('<dI4c0', record, at)
    add(Part.CHOICE, encode('<dc0', value, option))
    add(Part.CHARGE, charge(sub(record, uses_at)))
    add(Part.USAGE, '')
    if excesses ~= '' then add(Part.OVERAGE, overage(excesses)) end
    if expires_at ~= 0 then add(Part.HOLD, encode('<d', expires_at)) end
    if place ~= -1 then add(Part.KEPT, encode('<dd', rank, place)) end
    if settlement then
      tags, at = {}, 9
      if sub(settlement, 9, 12) == SETTLEMENT_HAS_ANNEX then
        value, references, at = decode('<dI4c0', settlement, 13)
        read_references(references)
      end
      local excesses_at = at + (#settlement - at + 1) / 3
      add(Part.SETTLEMENT, encode('<c8d', settlement, value))
      add(Part.FINAL_CHARGE, charge(sub(settlement, at, excesses_at - 1)))
      add(Part.FINAL_OVERAGE, overage(sub(settlement, excesses_at)))
    end
  end
  if release then add(Part.RELEASE, release) end
  return table.concat(parts)
end

-- `lasting` held all of an id's decisions in one field. Gives each one's period, due time and record.
local function older_entries(stored)
  local entries, at = {}, 1
  while at <= #stored do
    local period, due_at, record, settlement, release
    period, due_at, record, settlement, release, at = decode('<ddI4c0I4c0I4c0', stored, at)
    record = older_record(period, record, settlement ~= '' and settlement, release ~= '' and release)
    entries[#entries + 1] = {period = period, due_at = due_at, record = record}
  end
  table.sort(entries, function(one, other) return one.period > other.period end)
  return entries
end
