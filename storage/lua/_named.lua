-- Comes before the scripts that touch balances: named accounts, and how calls and charges find accounts.
--
-- Each member of a family, and each resource with `resets`, has a named account in its calendar's `spent`.
-- One that keeps its own spans as slices lies in `spent:never`, and its name ends in a mark of its calendar.

-- A tag says which account and span a charge went to: the resource that has its limit, and the span's id.
-- For a named account there follow its calendar, its family's resource plus 1 or 0, and its name.
local TAG, NAMED_TAG = '<I4d', '<I4dBI4'
-- A reference lends a named account a number for one call: its resource, family and calendar, a number, and
-- its name. The number is when it lapses, how long it rolls, or the local time that its calendar counts from.
local REFERENCE, GROUPED_REFERENCE = '<I4I4I4BdI4c0', '<I4c17I4c0'

do
  local MARK_BYTES = 5
  local add, set_limit, changed = accounts.add, accounts.set_limit, accounts.changed
  local groups, opened = {}, {}
  local open_named

  -- What the named accounts share whose tags differ only in their names. Where a resource never resets, its
  -- one span's id is when it lapses.
  local function group_of(resource, id, kind, family, even_if_forgotten)
    local has_slices = kind >= Resets.ROLLING
    local side, own_id = 0, id
    if kind ~= Resets.NEVER and not has_slices then
      side, own_id = spans.side_of(kind, id)
    elseif id <= (has_slices and trusted_time() or clock.forgotten_until) and not even_if_forgotten then
      side = nil
    end
    local prefix = encode(NAMED_TAG, resource, own_id or id, kind, family)
    local place = encode('<Bd', kind, not side and -1 or has_slices and 0 or own_id)
    if groups[prefix .. place] then return groups[prefix .. place] end
    opened[place] = opened[place] or {}
    local period = accounts.period(kind == Resets.PERIOD and id or allocator.period)
    local longest = kind == Resets.PERIOD and period.longest_seconds or LONGEST_SECONDS[kind - 1] or math.huge
    local group = {prefix = prefix, resource = resource, kind = kind, span = own_id or id,
      opened = opened[place], key = side and spent_key(has_slices and Resets.NEVER or kind, side),
      has_slices = has_slices, longest_seconds = longest, counts_seconds = 0, limit_units = NO_LIMIT,
      limit_billionths = 0}
    groups[prefix .. place] = group
    if not side then return group end
    group.limit_units, group.limit_billionths = accounts.limit_in(period, resource)
    if kind ~= Resets.PERIOD then
      group.counts_seconds = (kind == Resets.NEVER or has_slices) and id - allocator.now or longest
    end
    local total_id = kind == Resets.NEVER and math.huge or id
    group.of_family = family > 0 and group_of(family - 1, total_id, kind, 0, even_if_forgotten)
    local joined = spans.joined(kind)
    group.joined = joined and joined ~= own_id and group_of(resource, joined, kind, family)
    return group
  end

  -- A family's own account has no name, but for any mark. An account with slices is opened once, and its
  -- other spans are seen through that `whole`.
  function open_named(group, name)
    local mark = name:byte(-MARK_BYTES) == 255 and sub(name, -MARK_BYTES) or ''
    local field = name ~= mark and name or PLACEHOLDER .. encode('<I4', group.resource) .. mark
    local account = group.opened[field]
    if account and account.slices and account.summed_at ~= allocator.now then slices.sum(account) end
    if account and account.slices and account.group ~= group then
      account.__index = account
      return setmetatable({group = group, whole = account}, account)
    end
    if account then return account end
    local stored = group.key and store.get(group.key, field) or false
    work = work + 1
    local family = mark == '' and group.plain_total or group.of_family and open_named(group.of_family, mark)
    if mark == '' and not group.has_slices then group.plain_total = family end
    account = {units = 0, billionths = 0, limit_units = 0, limit_billionths = 0, group = group, field = field,
      name = name, family = family and (family.whole or family), is_changed = false, is_gone = not group.key,
      is_counted = stored and true, joined = group.joined and open_named(group.joined, name),
      notes = NO_NOTES}
    if group.has_slices and group.key then
      account.slices = slices.read(stored or '')
      slices.sum(account)
    elseif stored then
      account.units, account.billionths = decode(AMOUNT, stored)
      if #stored > AMOUNT_BYTES then account.notes = accounts.read_notes(stored, AMOUNT_BYTES + 1) end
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
    return account.group and account.group.prefix .. account.name
      or encode(TAG, account.number, account.period.id)
  end

  -- The same in every span, and on every calendar.
  function accounts.identity_of(account)
    local name = account.name
    return account.number or name:byte(-MARK_BYTES) == 255 and sub(name, 1, -MARK_BYTES - 1) or name
  end

  function accounts.counts_now(account)
    if account.is_gone then return false end
    local group = account.group
    local kind, id = group and group.kind or Resets.PERIOD, group and group.span or account.period.id
    if kind == Resets.NEVER or account.slices then return id > allocator.now end
    return id == clock.spans[kind].id or id == spans.joined(kind)
  end

  -- The span of a reference's calendar at a time, or in the present. For slices, their length too.
  local function span_of(kind, number, period, time)
    if kind == Resets.NEVER then return number end
    if kind == Resets.PERIOD then return period.id end
    if kind >= Resets.ROLLING then return slices.span_of(kind, number, time) end
    return time and spans.id_at(kind, time) or clock.spans[kind].id
  end

  local function redate(account, group)
    if account and not account.is_redated then
      account.is_redated = true
      if slices.redate(account.slices, group.span, group.length) and not account.is_changed then
        account.is_changed, changed[#changed + 1] = true, account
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

  -- By the numbers that a call uses: the accounts of the present, or of an earlier decision's period and
  -- time. Then, by number, the names of the named ones.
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
        if not time then
          redate(whole, group)
          redate(whole.family, group)
        end
      elseif group and account.group ~= group then
        -- An older charge opened it, before it had a limit of its own.
        account.group = group
        set_limit(account, group.limit_units, group.limit_billionths)
      end
      by_number[number] = account
      return account
    end}), names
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

  local function save(account)
    local group, stored, ends_at = account.group, nil, nil
    if account.slices then
      stored, ends_at = slices.packed(account.slices), select(2, slices.ends(account.slices))
    else
      stored = accounts.is_in_use(account) and encode(AMOUNT, account.units, account.billionths)
        .. (accounts.has_notes(account) and accounts.packed_notes(account.notes) or '')
      ends_at = stored and group.kind == Resets.NEVER and group.span < math.huge and group.span
    end
    if ends_at and (account.is_unlisted or not store.get(group.key, account.field)) then
      local resource, _, kind, family = decode(NAMED_TAG, group.prefix)
      local name = account.name
      store.list(encode('>c1d<I4I4BdI4c0', 'M', ends_at, resource, family, kind, ends_at, #name, name), true)
    end
    store.put(group.key, account.field, stored)
  end

  function accounts.save_named()
    -- A decision of format 2 may give back more than it took.
    for _, account in ipairs(changed) do
      if account.units < 0 and not account.slices and not account.stored_members then
        add(account, -account.units, -account.billionths)
      end
    end
    for _, account in ipairs(changed) do save(account) end
  end
end
