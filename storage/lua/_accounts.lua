-- Comes before the scripts that touch balances. `layout.py` describes the bytes.
-- Lua counts bytes from 1, and Redis from 0. A name that ends in `at` is Lua's, and one in `offset` Redis's.
--
-- An account is what one resource has used in one span. `_numbered.lua` and `_named.lua` open and save the
-- two kinds. A family has an account of its own, which sums its members. An account whose span is gone takes
-- any late charge, and changes no balance.
--
-- An amount is whole units and billionths, since each of those is exact in a double.

local AMOUNT, NO_LIMIT = '<dd', 1e300
local NO_NOTES = {0, 0, 0, 0, 0, 0, 0} -- shared, and never changed

-- What this script has done so far, in units of about one named account, and after how much it stops.
local work, MOST_WORK = 0, 6000

local accounts = {changed = {}} -- the named ones; each period lists its own
do
  local NOTES, changed = '<ddddddd', accounts.changed

  -- Notes with no credit are stored without it.
  function accounts.read_notes(stored, at)
    return {decode(NOTES, stored .. string.rep('\0', AMOUNT_BYTES), at)}
  end

  function accounts.packed_notes(notes)
    local packed = encode(NOTES, unpack(notes, 1, CREDIT + 1))
    return notes[CREDIT] == 0 and notes[CREDIT + 1] == 0 and sub(packed, 1, -AMOUNT_BYTES - 1) or packed
  end

  function accounts.has_notes(account)
    local notes = account.notes
    for k = 1, notes == NO_NOTES and 0 or CREDIT + 1 do
      if notes[k] ~= 0 then return true end
    end
    return false
  end

  local function notes_of(account)
    account.notes = account.notes or account.period.notes_of(account.number)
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
    return notes[EXTRA] + notes[CREDIT] + of_family[EXTRA],
      notes[EXTRA + 1] + notes[CREDIT + 1] + of_family[EXTRA + 1]
  end
  accounts.extra_of = extra_of

  function accounts.set_limit(account, units, billionths)
    local extra_units, extra_billionths = extra_of(account)
    account.limit_units, account.limit_billionths = units + extra_units, billionths + extra_billionths
  end

  local function is_in_use(account)
    local notes = account.notes
    return account.units ~= 0 or notes[CREDIT] ~= 0
      or account.billionths + notes[EXTRA] + notes[EXTRA + 1] + notes[MEMBERS] + notes[CREDIT + 1] > 0
      or account.slices and slices.ends(account.slices) and true or false
  end
  accounts.is_in_use = is_in_use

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
      if family.slices then
        slices.add(family.slices, MEMBERS, math.huge, account.is_counted and 1 or -1, 0)
      end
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
      units = units + joined.units - extra_units
      billionths = billionths + joined.billionths - extra_billionths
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

  -- An account's use, its extra with its credit, its final use, members and credit, and when use next leaves.
  function accounts.row(number, account, with_notes)
    local notes = with_notes and notes_of(account) or NO_NOTES
    local extra_units, extra_billionths = extra_of(account)
    local next_end = with_notes and account.slices and slices.ends(account.slices, USED) or 0
    local row = encode('<ddddddddddd', number, account.units, account.billionths, extra_units,
      extra_billionths, notes[FINAL], notes[FINAL + 1], notes[MEMBERS], notes[CREDIT], notes[CREDIT + 1],
      next_end)
    return account.joined and row .. accounts.row(number, account.joined, with_notes) or row
  end
end
