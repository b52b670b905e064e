-- Comes before the scripts that touch balances. `layout.py` describes the bytes.
-- Lua counts bytes from 1, and Redis from 0. A name that ends in `at` is Lua's, and one in `offset` Redis's.
--
-- An account is what one resource has used in one span. A resource that resets with the period has a numbered
-- account in `used`. Any other, and each member of a family, has a named one in its calendar's `spent`.
-- A family has an account of its own, which sums its members. One that keeps its own spans, as `_slices.lua`
-- says, lies in `spent:never`, and its name ends in a mark of its calendar.
--
-- An amount is whole units and billionths, since each of those is exact in a double.

-- A period's counters start with one for each reason.
local VALUE, HAS_STOPPED, RELEASED, RELEASED_VALUE, PROGRESS = 6, 7, 8, 9, 10
-- A tag says which account and span a charge went to: the resource that has its limit, and the span's id.
-- For a named account there follow its calendar, its family's resource plus 1 or 0, and its name.
local TAG, NAMED_TAG = '<I4d', '<I4dBI4'
-- A reference lends a named account a number for one call: its resource, family and calendar, a number, and
-- its name. The number is when it lapses, how long it rolls, or the local time that its calendar counts from.
local REFERENCE, GROUPED_REFERENCE = '<I4I4I4BdI4c0', '<I4c17I4c0'

-- An account's notes: its extra, how much of its use is final, for a family its members, and its credit.
local EXTRA, FINAL, MEMBERS, CREDIT = 1, 3, 5, 6

-- What this script has done so far, in units of about one named account.
local work = 0

local accounts = {next_turn = math.huge} -- when the first of the spans that accounts keep for themselves ends
do
  local AMOUNT, NO_LIMIT, LARGEST_DOUBLE = '<dd', 1e300, 1.7976931348623157e308
  local NOTES, NO_NOTES = '<ddddddd', {0, 0, 0, 0, 0, 0, 0} -- shared, and never changed
  local MARK_BYTES, SLICES = 5, 60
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

  -- Those with no credit are stored without it.
  local function read_notes(stored, at) return {decode(NOTES, stored .. string.rep('\0', AMOUNT_BYTES), at)} end

  local function packed_notes(account)
    local notes = account.notes
    local packed = notes ~= NO_NOTES and encode(NOTES, unpack(notes, 1, CREDIT + 1))
    if not (packed and packed:find('%Z')) then return '' end
    return notes[CREDIT] == 0 and notes[CREDIT + 1] == 0 and sub(packed, 1, -AMOUNT_BYTES - 1) or packed
  end

  local function notes_of(account)
    if not account.notes then
      local stored = store.get(META, notes_field(account.period, account.number))
      account.notes = stored and decode('<d', stored) == account.period.id and read_notes(stored, 9) or NO_NOTES
    end
    return account.notes
  end

  local function own_notes(account)
    if notes_of(account) == NO_NOTES then account.notes = {0, 0, 0, 0, 0, 0, 0} end
    account.is_noted = true
    return account.notes
  end

  -- All that it may use beyond its max. A member also has its family's extra.
  local function extra_of(account)
    if account.period and (account.is_gone or allocator.extra_period < account.period.id) then return 0, 0 end
    local notes, of_family = notes_of(account), account.family and account.family.notes or NO_NOTES
    return notes[EXTRA] + notes[CREDIT] + of_family[EXTRA], notes[EXTRA + 1] + notes[CREDIT + 1] + of_family[EXTRA + 1]
  end
  accounts.extra_of = extra_of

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
    return account.units ~= 0 or notes[CREDIT] ~= 0
      or account.billionths + notes[EXTRA] + notes[EXTRA + 1] + notes[MEMBERS] + notes[CREDIT + 1] > 0
      or account.slices and slices.ends(account.slices) and true or false
  end

  local open_named

  -- What the named accounts share whose tags differ only in their names. Where a resource never resets, its
  -- one span's id is when it lapses.
  local function group_of(resource, id, kind, family, even_if_forgotten)
    local has_slices = kind >= Resets.ROLLING
    local side, own_id = (even_if_forgotten or id > (has_slices and trusted_time() or clock.forgotten_until)) and 0, id
    if kind ~= Resets.NEVER and not has_slices then side, own_id = spans.side_of(kind, id) end
    local prefix = encode(NAMED_TAG, resource, own_id or id, kind, family)
    local place = encode('<Bd', kind, not side and -1 or has_slices and 0 or own_id)
    if groups[prefix .. place] then return groups[prefix .. place] end
    opened[place] = opened[place] or {}
    local period = accounts.period(kind == Resets.PERIOD and id or allocator.period)
    local group = {prefix = prefix, resource = resource, kind = kind, span = own_id or id, opened = opened[place],
      key = side and spent_key(has_slices and Resets.NEVER or kind, side), has_slices = has_slices, counts_seconds = 0, limit_units = NO_LIMIT, limit_billionths = 0,
      longest_seconds = kind == Resets.PERIOD and period.longest_seconds or LONGEST_SECONDS[kind - 1] or has_slices and 0 or math.huge}
    groups[prefix .. place] = group
    if not side then return group end
    group.limit_units, group.limit_billionths = limit_in(period, resource)
    if kind ~= Resets.PERIOD then
      group.counts_seconds = (kind == Resets.NEVER or has_slices) and id - allocator.now or group.longest_seconds
    end
    group.of_family = family > 0 and group_of(family - 1, kind == Resets.NEVER and math.huge or id, kind, 0, even_if_forgotten)
    local joined = spans.joined(kind)
    group.joined = joined and joined ~= own_id and group_of(resource, joined, kind, family)
    return group
  end

  local function sum_slices(account)
    local list, notes = account.slices, {0, 0, 0, 0, 0, 0, 0}
    account.units, account.billionths, account.notes, account.is_noted = 0, 0, notes, true
    for k = 1, #list, 4 do
      local what = list[k + 1] > allocator.now and list[k]
      if what == USED then
        account.units, account.billionths = carried(account.units + list[k + 2], account.billionths + list[k + 3])
      elseif what == MEMBERS then
        notes[MEMBERS] = list[k + 2]
      elseif what then
        notes[what], notes[what + 1] = carried(notes[what] + list[k + 2], notes[what + 1] + list[k + 3])
      end
    end
    account.summed_at = allocator.now
  end

  -- A family's own account has no name, but for any mark. An account with slices is opened once, and its
  -- other spans are seen through that `whole`.
  function open_named(group, name)
    local mark = name:byte(-MARK_BYTES) == 255 and sub(name, -MARK_BYTES) or ''
    local field = name ~= mark and name or PLACEHOLDER .. encode('<I4', group.resource) .. mark
    local account = group.opened[field]
    if account and account.slices and account.summed_at ~= allocator.now then sum_slices(account) end
    if account and account.slices and account.group ~= group then
      account.__index = account
      return setmetatable({group = group, whole = account}, account)
    end
    if account then return account end
    local stored = group.key and store.get(group.key, field) or false
    work = work + 1
    local family = group.of_family and open_named(group.of_family, mark)
    account = {units = 0, billionths = 0, limit_units = 0, limit_billionths = 0, group = group, field = field,
      name = name, family = family and (family.whole or family), is_changed = false, is_gone = not group.key,
      is_counted = stored and true, joined = group.joined and open_named(group.joined, name), notes = NO_NOTES}
    if group.has_slices and group.key then
      account.slices = slices.read(stored or '')
      sum_slices(account)
    elseif stored then
      account.units, account.billionths = decode(AMOUNT, stored)
      if #stored > AMOUNT_BYTES then account.notes = read_notes(stored, AMOUNT_BYTES + 1) end
    end
    -- Only format 2 can have left it so. The worker recounts it.
    if account.units < 0 and not accounts.may_be_negative and not group.has_slices then
      if group.kind == Resets.NEVER or group.span == clock.spans[group.kind].id then refuse('miscounted') end
    end
    if name == mark then account.stored_members = account.notes[MEMBERS] end
    set_limit(account, group.limit_units, group.limit_billionths)
    group.opened[field] = account
    return account
  end

  function accounts.tag_of(account)
    return account.group and account.group.prefix .. account.name or encode(TAG, account.number, account.period.id)
  end

  -- The same in every span, and on every calendar.
  function accounts.identity_of(account)
    local name = account.name
    return account.number or name:byte(-MARK_BYTES) == 255 and sub(name, 1, -MARK_BYTES - 1) or name
  end

  function accounts.counts_now(account)
    local kind, id = account.group and account.group.kind or Resets.PERIOD, account.group and account.group.span or account.period.id
    if account.is_gone or kind == Resets.NEVER or account.slices then return not account.is_gone and id > allocator.now end
    return id == clock.spans[kind].id or id == spans.joined(kind)
  end

  -- The span of a reference's calendar at a time, or in the present.
  local function span_of(kind, number, period, time)
    if kind == Resets.NEVER then return number end
    if kind == Resets.PERIOD then return period.id end
    if kind < Resets.ROLLING then return time and spans.id_at(kind, time) or clock.spans[kind].id end
    local turns_at, length, _
    if kind == Resets.ROLLING then
      turns_at, length = (math.floor((time or allocator.now) / (number / SLICES)) + 1) * (number / SLICES), number
    else
      _, turns_at, length = span_from(number, kind - Resets.FROM_START, time or allocator.now)
    end
    if not time then accounts.next_turn = math.min(accounts.next_turn, turns_at) end
    return turns_at + (kind == Resets.ROLLING and length or 0), length
  end

  -- Slices from a time that the clock has since gone far back from count for one span more.
  local function redate(account, span, length)
    local list = account.slices
    for k = 2, clock.doubted_from and 0 or #list, 4 do
      if list[k] > span + 2 * length and list[k] < math.huge then
        local units, billionths = list[k + 1], list[k + 2]
        list[k + 1], list[k + 2] = 0, 0
        slices.add(list, list[k - 1], span, units, billionths)
        if not account.is_changed then account.is_changed, changed[#changed + 1] = true, account end
      end
    end
  end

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
        local resource, family, kind, its_number = decode('<I4I4Bd', packed)
        local id, length = span_of(kind, its_number, period, time)
        known[packed] = group_of(resource, id, kind, family)
        known[packed].length = length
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
      elseif account.slices then
        local whole = account.whole or account
        if whole ~= account then set_limit(whole, group.limit_units, group.limit_billionths) end
        if not time then redate(whole, group.span, group.length) end
        if not time and whole.family then redate(whole.family, group.span, group.length) end
      elseif group and account.group ~= group then -- an older charge opened it, before it had a limit of its own
        account.group = group
        set_limit(account, group.limit_units, group.limit_billionths)
      end
      by_number[number] = account
      return account
    end}), names
  end

  -- No amount has a whole unit in its billionths, so a sum carries at most one.
  local function add(account, units, billionths, is_final, span)
    if account.is_gone then return end
    local whole, part = account.units + units, account.billionths + billionths
    if account.slices then
      span, account = span or account.group.span, account.whole or account
      if not slices.add(account.slices, USED, span, units, billionths) then return end
      if is_final then slices.add(account.slices, FINAL, span, units, billionths) end
      if span <= allocator.now then whole, part = account.units, account.billionths end
    end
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
    add(family, units, billionths, is_final, span)
    if (whole > 0 or is_in_use(account)) ~= account.is_counted then
      local notes = own_notes(family)
      account.is_counted = not account.is_counted
      notes[MEMBERS] = math.max(notes[MEMBERS] + (account.is_counted and 1 or -1), 0)
      if family.slices then slices.add(family.slices, MEMBERS, math.huge, account.is_counted and 1 or -1, 0) end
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
    if units < -8 then return units, 0 end
    return carried(units, billionths)
  end

  -- Adds to an account's extra or credit.
  local function raise(account, what, units, billionths)
    if account.is_gone then return end
    local whole = account.whole or account
    local notes = own_notes(whole)
    notes[what], notes[what + 1] = carried(notes[what] + units, notes[what + 1] + billionths)
    if account.slices then slices.add(account.slices, what, account.group.span, units, billionths) end
    whole.limit_units, whole.limit_billionths = whole.limit_units + units, whole.limit_billionths + billionths
    add(account, 0, 0)
    if account.period then
      allocator.extra_period = allocator.period
      store.put(META, 'extra_period', digits(allocator.period))
    end
  end

  function accounts.credit(account, units, billionths) raise(account, CREDIT, units, billionths) end

  function accounts.top_up(account, units, billionths)
    if account.is_gone then return end
    local list, notes = account.slices or {}, own_notes(account.whole or account)
    for k = 1, #list, 4 do
      if list[k] == EXTRA then list[k + 2], list[k + 3] = 0, 0 end
    end
    notes[EXTRA], notes[EXTRA + 1] = 0, 0
    raise(account, EXTRA, units, billionths)
  end

  -- Gives one account what another holds.
  function accounts.take_over(account, other)
    local notes = notes_of(other)
    add(account, carried(other.units - notes[FINAL], other.billionths - notes[FINAL + 1]))
    add(account, notes[FINAL], notes[FINAL + 1], true)
    for _, what in ipairs({EXTRA, CREDIT}) do raise(account, what, notes[what], notes[what + 1]) end
  end

  -- Drops a member that the agenda lists: a date that has long passed, or slices that have all ended.
  function accounts.forget(entry)
    local _, resource, family, kind, id, name = decode(REFERENCE, entry, 6)
    local account = open_named(group_of(resource, id, kind, family, true), name)
    if account.slices then
      (account.whole or account).is_unlisted = true
      return add(account, 0, 0)
    end
    add(account, -account.notes[FINAL], -account.notes[FINAL + 1], true)
    add(account, -account.units, -account.billionths)
    account.notes = NO_NOTES
    add(account, 0, 0)
    clock.forgotten_until, allocator.is_changed = math.max(clock.forgotten_until, id), true
  end

  -- An account's use, its extra with its credit, its final use, members and credit, and when use next leaves.
  function accounts.row(number, account, with_notes)
    local notes = with_notes and notes_of(account) or NO_NOTES
    local extra_units, extra_billionths = extra_of(account)
    local row = encode('<ddddddddddd', number, account.units, account.billionths, extra_units, extra_billionths,
      notes[FINAL], notes[FINAL + 1], notes[MEMBERS], notes[CREDIT], notes[CREDIT + 1],
      with_notes and account.slices and slices.ends(account.slices, USED) or 0)
    return account.joined and row .. accounts.row(number, account.joined, with_notes) or row
  end

  -- By their places in the list: which of these numbered accounts may have notes.
  function accounts.find_noted(period, numbers)
    local fields, found = {}, {}
    for k, number in ipairs(numbers) do fields[k] = notes_field(period, number) end
    store.read_ahead(META, fields, found, true)
    return found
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
          store.put(META, field, encode('<d', period.id) .. (notes ~= '' and notes or encode(NOTES, unpack(NO_NOTES))))
        end
      end
    end
    redis.call('SETRANGE', key, run_start, table.concat(run))
  end

  local function save_named(account)
    local group, stored, ends_at = account.group, nil, nil
    if account.slices then
      stored, ends_at = slices.packed(account.slices), select(2, slices.ends(account.slices))
    else
      stored = is_in_use(account) and encode(AMOUNT, account.units, account.billionths) .. packed_notes(account)
      ends_at = stored and group.kind == Resets.NEVER and group.span < math.huge and group.span
    end
    if ends_at and (account.is_unlisted or not store.get(group.key, account.field)) then
      local resource, _, kind, family = decode(NAMED_TAG, group.prefix)
      local name = account.name
      store.list(encode('>c1d<I4I4BdI4c0', 'M', ends_at, resource, family, kind, ends_at, #name, name), true)
    end
    store.put(group.key, account.field, stored)
  end

  function accounts.has_named_changes() return #changed > 0 end

  function accounts.save()
    for _, period in pairs(periods) do
      if period.side then save_period(period) end
    end
    -- A decision of format 2 may give back more than it took.
    for _, account in ipairs(changed) do
      if account.units < 0 and not account.slices and not account.stored_members then add(account, -account.units, -account.billionths) end
    end
    for _, account in ipairs(changed) do save_named(account) end
  end
end
