-- Comes before the scripts that touch balances. `layout.py` describes the bytes.
-- Lua counts bytes from 1, and Redis from 0. A name that ends in `at` is Lua's, and one in `offset` Redis's.
--
-- An account is what one resource has used in one span. A resource that resets with the period has a numbered
-- account in `used`. Any other, and each member of a family, has a named one in its calendar's `spent`.
-- A family has an account of its own, which sums its members.
--
-- An amount is whole units and billionths, since each of those is exact in a double.

local BILLION = 1000000000
-- A period's counters start with one for each reason.
local VALUE, HAS_STOPPED, RELEASED, RELEASED_VALUE, PROGRESS = 6, 7, 8, 9, 10
-- A tag says which account and span a charge went to: the resource that has its limit, and the span's id.
-- For a named account there follow its calendar, its family's resource plus 1 or 0, and its name.
local TAG, NAMED_TAG = '<I4d', '<I4dBI4'
-- A reference lends a named account a number for one call: its resource, family, calendar, lapse and name.
local REFERENCE, GROUPED_REFERENCE = '<I4I4I4BdI4c0', '<I4c17I4c0'

local function carried(units, billionths)
  local rest = billionths % BILLION
  return units + (billionths - rest) / BILLION, rest
end

local accounts = {}
do
  local AMOUNT, NO_LIMIT, LARGEST_DOUBLE = '<dd', 1e300, 1.7976931348623157e308
  -- An account's notes: its extra, how much of its use is final, and for a family its members.
  local NOTES, EXTRA, FINAL, MEMBERS = '<ddddd', 1, 3, 5
  local NO_NOTES = {0, 0, 0, 0, 0} -- shared, and never changed
  -- One more command costs Redis about as much as reading, or writing, this many amounts needlessly.
  local AMOUNTS_READ_PER_COMMAND, AMOUNTS_WRITTEN_PER_COMMAND = 256, 32
  local LONGEST_SECONDS = {60, 5400, 26 * 3600, 170 * 3600, 746 * 3600, 8786 * 3600} -- of a minute to a year
  local periods, groups, opened, changed = {}, {}, {}, {}

  local function read_amount(key, whole, offset)
    local packed = whole or redis.call('GETRANGE', key, offset, offset + AMOUNT_BYTES - 1)
    if whole and offset >= #whole then return 0, 0 end -- a resource that this very script adds
    return decode(AMOUNT, packed, whole and offset + 1 or 1)
  end

  -- A numbered account's notes lie in `meta`.
  local function notes_field(period, number) return PLACEHOLDER .. encode('<BI4', period.side, number) end

  local function notes_of(account)
    if not account.notes then
      local stored = store.get(META, notes_field(account.period, account.number))
      account.notes = stored and decode('<d', stored) == account.period.id and {decode(NOTES, stored, 9)} or NO_NOTES
    end
    return account.notes
  end

  local function own_notes(account)
    if notes_of(account) == NO_NOTES then account.notes = {0, 0, 0, 0, 0} end
    account.is_noted = true
    return account.notes
  end

  -- A member also has its family's extra.
  local function extra_of(account)
    if account.period and (account.is_gone or allocator.extra_period < account.period.id) then return 0, 0 end
    local notes, of_family = notes_of(account), account.family and account.family.notes or NO_NOTES
    return notes[EXTRA] + of_family[EXTRA], notes[EXTRA + 1] + of_family[EXTRA + 1]
  end

  local function set_limit(account, units, billionths)
    local extra_units, extra_billionths = extra_of(account)
    account.limit_units, account.limit_billionths = units + extra_units, billionths + extra_billionths
  end

  local function limit_in(period, resource)
    if not period.side then return NO_LIMIT, 0 end
    return read_amount(period.limits_key, period.limits, resource * AMOUNT_BYTES)
  end

  -- A span that is gone takes any late charge, and changes no balance.
  local function open_numbered(numbered, number)
    local period, units, billionths = getmetatable(numbered), 0, 0
    if period.side then units, billionths = read_amount(period.key, period.used, COUNTERS_BYTES + number * AMOUNT_BYTES) end
    local account = {units = units, billionths = billionths, limit_units = 0, limit_billionths = 0, number = number,
      period = period, is_changed = false, is_gone = not period.side}
    set_limit(account, limit_in(period, number))
    if period.joined then account.joined = period.joined.numbered[number] end
    numbered[number] = account
    return account
  end

  -- One period's counters, and its `numbered` accounts. Each of those is read when it is first needed.
  function accounts.period(id)
    if periods[id] then return periods[id] end
    local side = spans.side_of(Resets.PERIOD, id)
    local key = side and used_key(side)
    local period = {id = id, side = side, key = key, changed = {}, __index = open_numbered, counts_seconds = 0,
      longest_seconds = clock.every and LONGEST_SECONDS[clock.every - 1] or allocator.window_seconds or math.huge}
    period.numbered, periods[id] = setmetatable({}, period), period
    if not side or store.emptied[key] then
      period.used = string.rep('\0', COUNTERS_BYTES + (side and allocator.resources or 0) * AMOUNT_BYTES)
    end
    if side and allocator.resources <= AMOUNTS_READ_PER_COMMAND * (accounts.expected_uses + 1) then
      period.used = period.used or redis.call('GET', key)
      period.limits = id == allocator.period and allocator.limits or redis.call('GET', spans.limits_key(side))
    end
    period.limits_key = side and spans.limits_key(side)
    period.counters = {decode(COUNTERS, period.used or redis.call('GETRANGE', key, 0, COUNTERS_BYTES - 1))}
    local joined = id == allocator.period and spans.joined(Resets.PERIOD)
    period.joined = joined and accounts.period(joined)
    return period
  end

  local function is_in_use(account)
    local notes = account.notes
    return account.units ~= 0 or account.billionths + notes[EXTRA] + notes[EXTRA + 1] + notes[MEMBERS] ~= 0
  end

  local open_named

  -- What the named accounts share whose tags differ only in their names. Where a resource never resets, its
  -- one span's id is when it lapses.
  local function group_of(resource, id, kind, family, even_if_forgotten)
    local side, own_id = (even_if_forgotten or id > clock.forgotten_until) and 0, id
    if kind ~= Resets.NEVER then side, own_id = spans.side_of(kind, id) end
    local prefix, place = encode(NAMED_TAG, resource, own_id or id, kind, family), encode('<Bd', kind, side and own_id or -1)
    if groups[prefix .. place] then return groups[prefix .. place] end
    opened[place] = opened[place] or {}
    local period = accounts.period(kind == Resets.PERIOD and id or allocator.period)
    local group = {prefix = prefix, resource = resource, kind = kind, span = own_id or id, opened = opened[place],
      key = side and spent_key(kind, side), counts_seconds = 0, limit_units = NO_LIMIT, limit_billionths = 0,
      longest_seconds = kind == Resets.PERIOD and period.longest_seconds or LONGEST_SECONDS[kind - 1] or math.huge}
    groups[prefix .. place] = group
    if not side then return group end
    group.limit_units, group.limit_billionths = limit_in(period, resource)
    if kind ~= Resets.PERIOD then
      group.counts_seconds = kind == Resets.NEVER and id - allocator.now or group.longest_seconds
    end
    if family > 0 then
      group.family = open_named(group_of(family - 1, kind == Resets.NEVER and math.huge or id, kind, 0), '')
    end
    local joined = spans.joined(kind)
    group.joined = joined and joined ~= own_id and group_of(resource, joined, kind, family)
    return group
  end

  -- A family's own account has no name.
  function open_named(group, name)
    local field = name ~= '' and name or PLACEHOLDER .. encode('<I4', group.resource)
    local account = group.opened[field]
    if account then return account end
    local stored, units, billionths = group.key and store.get(group.key, field) or false, 0, 0
    if stored then units, billionths = decode(AMOUNT, stored) end
    account = {units = units, billionths = billionths, limit_units = 0, limit_billionths = 0, group = group,
      field = field, name = name, family = group.family, is_changed = false, is_gone = not group.key,
      is_counted = stored and true, joined = group.joined and open_named(group.joined, name),
      notes = stored and #stored > AMOUNT_BYTES and {decode(NOTES, stored, AMOUNT_BYTES + 1)} or NO_NOTES}
    -- Only format 2 can have left it so. The worker recounts it.
    if units < 0 and not accounts.may_be_negative then
      if group.kind == Resets.NEVER or group.span == clock.spans[group.kind].id then refuse('miscounted') end
    end
    if name == '' then account.stored_members = account.notes[MEMBERS] end
    set_limit(account, group.limit_units, group.limit_billionths)
    group.opened[field] = account
    return account
  end

  function accounts.tag_of(account)
    return account.group and account.group.prefix .. account.name or encode(TAG, account.number, account.period.id)
  end

  -- The same in every span.
  function accounts.identity_of(account) return account.number or string.char(account.group.kind) .. account.field end

  local by_prefix = {}
  accounts.by_tag = setmetatable({}, {__index = function(by_tag, tag)
    local account
    if #tag == 12 then
      local number, id = decode(TAG, tag)
      account = accounts.period(id).numbered[number]
    else
      local prefix = sub(tag, 1, 17)
      if not by_prefix[prefix] then
        local resource, id, kind, family = decode(NAMED_TAG, prefix)
        by_prefix[prefix] = group_of(resource, id, kind, family)
      end
      account = open_named(by_prefix[prefix], sub(tag, 18))
    end
    by_tag[tag] = account
    return account
  end})

  -- By the numbers that a call uses: the accounts of the present, or of an earlier decision's period and time.
  -- Then, by number, the names of the named ones.
  function accounts.by_number(references, period, time)
    if references == '' then return period.numbered end
    local names, group_by_number, known, unread, at = {}, {}, {}, {}, 1
    while at <= #references do
      local number, packed, name
      number, packed, name, at = decode(GROUPED_REFERENCE, references, at)
      if not known[packed] then
        local resource, family, kind, id = decode('<I4I4Bd', packed)
        if kind ~= Resets.NEVER then
          id = kind == Resets.PERIOD and period.id or time and spans.id_at(kind, time) or clock.spans[kind].id
        end
        known[packed] = group_of(resource, id, kind, family)
      end
      local group = known[packed]
      names[number], group_by_number[number] = name, group
      if group.key and not time then
        unread[group.key] = unread[group.key] or {}
        table.insert(unread[group.key], name)
      end
    end
    for key, wanted in pairs(unread) do store.read_ahead(key, wanted, {}, true) end
    return setmetatable({}, {__index = function(by_number, number)
      local group = group_by_number[number]
      local account = group and open_named(group, names[number]) or period.numbered[number]
      if group and group.kind == Resets.NEVER and (account.is_gone or group.span <= allocator.now) then
        -- A date that has lapsed takes a late settlement, but no new decision.
        account.limit_units, account.has_lapsed = time and NO_LIMIT or -NO_LIMIT, true
      elseif group and account.group ~= group then -- an older charge opened it, before it had a limit of its own
        account.group = group
        set_limit(account, group.limit_units, group.limit_billionths)
      end
      by_number[number] = account
      return account
    end}), names
  end

  -- No amount has a whole unit in its billionths, so a sum carries at most one.
  local function add(account, units, billionths, is_final)
    if account.is_gone then return end
    local whole, part = account.units + units, account.billionths + billionths
    if part < 0 then
      whole, part = whole - 1, part + BILLION
    elseif part >= BILLION then
      whole, part = whole + 1, part - BILLION
    end
    account.units, account.billionths = whole, part
    if not account.is_changed then
      local period = account.period
      local list = period and period.changed or changed
      account.is_changed, list[#list + 1] = true, account.number or account
    end
    if is_final then
      local notes = account.is_noted and account.notes or own_notes(account)
      notes[FINAL], notes[FINAL + 1] = carried(notes[FINAL] + units, notes[FINAL + 1] + billionths)
    end
    local family = account.family
    if not family then return end
    add(family, units, billionths, is_final)
    if (whole > 0 or is_in_use(account)) ~= account.is_counted then
      local notes = own_notes(family)
      account.is_counted = not account.is_counted
      notes[MEMBERS] = math.max(notes[MEMBERS] + (account.is_counted and 1 or -1), 0)
      local most = math.max(args.most_members or math.huge, family.stored_members)
      if notes[MEMBERS] > most then accounts.has_too_many_members = true end
    end
  end
  accounts.add = add

  -- How far past its limit the account would be with this much more. The units are negative if it is not.
  function accounts.excess(account, units, billionths)
    units = account.units - account.limit_units + units
    billionths = account.billionths - account.limit_billionths + billionths
    local joined = account.joined
    if joined then
      local extra_units, extra_billionths = extra_of(joined)
      units, billionths = units + joined.units - extra_units, billionths + joined.billionths - extra_billionths
    end
    if units < -4 then return units, 0 end
    return carried(units, billionths)
  end

  function accounts.top_up(account, units, billionths)
    local notes = own_notes(account)
    notes[EXTRA], notes[EXTRA + 1] = units, billionths
    add(account, 0, 0)
    if account.period then store.put(META, 'extra_period', digits(allocator.period)) end
  end

  -- Empties a member whose date has long passed, as the agenda lists it.
  function accounts.forget(entry)
    local _, resource, family, kind, id, name = decode(REFERENCE, entry, 6)
    local account = open_named(group_of(resource, id, kind, family, true), name)
    add(account, -account.notes[FINAL], -account.notes[FINAL + 1], true)
    add(account, -account.units, -account.billionths)
    accounts.top_up(account, 0, 0)
    clock.forgotten_until, allocator.is_changed = math.max(clock.forgotten_until, id), true
  end

  -- An account's use, extra, final use and members.
  function accounts.row(number, account, with_notes)
    local notes = with_notes and notes_of(account) or NO_NOTES
    local extra_units, extra_billionths = extra_of(account)
    local row = encode('<dddddddd', number, account.units, account.billionths, extra_units, extra_billionths,
      notes[FINAL], notes[FINAL + 1], notes[MEMBERS])
    return account.joined and row .. accounts.row(number, account.joined, with_notes) or row
  end

  -- Sets `found[number + 1]` for each numbered account that may have notes.
  function accounts.find_noted(period, found)
    local fields = {}
    for number = 1, allocator.resources do fields[number] = notes_field(period, number - 1) end
    store.read_ahead(META, fields, found, true)
  end

  local function packed_notes(account)
    local packed = account.notes ~= NO_NOTES and encode(NOTES, unpack(account.notes, 1, MEMBERS))
    return packed and packed:find('%Z') and packed or ''
  end

  -- Writes runs of bytes. Changed amounts that lie close share a run, with the unchanged ones between them.
  local function save_period(period)
    local key, counters, used = period.key, period.counters, period.used
    for _, sum in ipairs({VALUE, RELEASED_VALUE}) do
      counters[sum] = math.max(-LARGEST_DOUBLE, math.min(counters[sum], LARGEST_DOUBLE))
    end
    table.sort(period.changed)
    local run, run_start, run_end = {encode(COUNTERS, unpack(counters, 1, PROGRESS))}, 0, COUNTERS_BYTES
    for _, number in ipairs(period.changed) do
      local account, offset = period.numbered[number], COUNTERS_BYTES + number * AMOUNT_BYTES
      if used and offset <= #used and offset - run_end <= AMOUNTS_WRITTEN_PER_COMMAND * AMOUNT_BYTES then
        run[#run + 1] = sub(used, run_end + 1, offset)
      else
        redis.call('SETRANGE', key, run_start, table.concat(run))
        run, run_start = {}, offset
      end
      run[#run + 1], run_end = encode(AMOUNT, account.units, account.billionths), offset + AMOUNT_BYTES
      if account.is_noted then
        local notes = packed_notes(account)
        local field = notes_field(period, number)
        if notes ~= '' or store.get(META, field) then
          store.put(META, field, encode('<d', period.id) .. encode(NOTES, unpack(account.notes, 1, MEMBERS)))
        end
      end
    end
    redis.call('SETRANGE', key, run_start, table.concat(run))
  end

  local function save_named(account)
    local stored = is_in_use(account) and encode(AMOUNT, account.units, account.billionths) .. packed_notes(account)
    local group, field = account.group, account.field
    if stored and group.kind == Resets.NEVER and group.span < math.huge and not store.get(group.key, field) then
      local resource, id, kind, family = decode(NAMED_TAG, group.prefix)
      store.list(encode('>c1d<I4I4BdI4c0', 'M', id, resource, family, kind, id, #field, field), true)
    end
    store.put(group.key, field, stored)
  end

  function accounts.has_named_changes() return #changed > 0 end

  function accounts.save()
    for _, period in pairs(periods) do
      if period.side then save_period(period) end
    end
    -- A decision of format 2 may give back more than it took.
    for _, account in ipairs(changed) do
      if account.units < 0 and account.name ~= '' then add(account, -account.units, -account.billionths) end
    end
    for _, account in ipairs(changed) do save_named(account) end
  end
end
