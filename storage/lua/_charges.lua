-- Comes before the scripts that touch balances: the one rule of the ledger.
--
-- A charge is a list of lines, each an account, a span and an amount. Whatever undoes or corrects a charge
-- goes by that list, and never works out again where the use went.
--
-- A line starts as a worker's use does: a number, billionths and units. The number is that of an account in
-- the period of the charge's own decision, or else TAGGED plus the size of the tag that follows.

local USE, USE_BYTES, TAGGED = '<I4I4d', 16, 2 ^ 31

local charges = {}
do
  local by_tag, add, excess, tag_of = accounts.by_tag, accounts.add, accounts.excess, accounts.tag_of
  local lines = {} -- shared, since a table for each charge would cost as much as the charge

  -- A line with a tag may be given those that come `before` it.
  local function line(account, units, billionths, period, before)
    if account.period == period then return encode(USE, account.number, billionths, units) end
    local tag = tag_of(account)
    return encode('<c0I4I4dc0', before or '', TAGGED + #tag, billionths, units, tag)
  end
  charges.line = line

  -- Where the next line starts, and this one's account and amount.
  local function read(charge, at, period)
    local number, billionths, units, after = decode(USE, charge, at)
    if number < TAGGED then return after, period.numbered[number], units, billionths end
    return after + number - TAGGED, by_tag[sub(charge, after, after + number - TAGGED - 1)], units, billionths
  end

  local function each(charge, period)
    return function(_, at)
      if at <= #charge then return read(charge, at, period) end
    end, nil, 1
  end
  charges.each = each

  -- Adds a charge to its accounts (sign 1), or takes it off them (sign -1). Gives whether any line has a tag,
  -- and whether any account may be past its limit.
  function charges.post(charge, period, sign, is_final)
    local at, size, count, may_be_over = 1, #charge, 0, false
    while at <= size do
      local account, units, billionths
      at, account, units, billionths = read(charge, at, period)
      add(account, sign * units, sign * billionths, is_final)
      count, may_be_over = count + 1, may_be_over or account.units + 8 > account.limit_units or account.joined
    end
    return size > count * USE_BYTES, may_be_over
  end

  -- Posts the uses in bytes `first` to `last`, and gives their charge. A numbered account's use is its line.
  function charges.make(uses, first, last, by_number, period)
    local count, numbered_from = 0, first
    for at = first, last, USE_BYTES do
      local number, billionths, units = decode(USE, uses, at)
      local account = by_number[number]
      add(account, units, billionths)
      if account.period ~= period then
        count = count + 1
        lines[count] = line(account, units, billionths, period, sub(uses, numbered_from, at - 1))
        numbered_from = at + USE_BYTES
      end
    end
    if count == 0 then return sub(uses, first, last) end
    return (count == 1 and lines[1] or table.concat(lines, '', 1, count)) .. sub(uses, numbered_from, last)
  end

  -- By account: the lines of a charge, in order, with those joined that go to the same span or to none.
  function charges.owned(charge, period)
    local owned = {}
    for _, account, units, billionths in each(charge, period) do
      local identity = accounts.identity_of(account)
      local list = owned[identity] or {}
      local last = list[#list]
      if last and (last.account.is_gone and account.is_gone or tag_of(last.account) == tag_of(account)) then
        last.units, last.billionths = carried(last.units + units, last.billionths + billionths)
      else
        owned[identity], list[#list + 1] = list, {account = account, units = units, billionths = billionths}
      end
    end
    return owned
  end

  -- The charge for some uses that take the place of what is owned, in two parts. As far as it goes, each use
  -- stays in the spans that were charged, the oldest first. A new decision's growth goes to its own accounts,
  -- and a settlement's to the last span that its decision had.
  function charges.correct(owned, uses, by_number, period, is_new)
    local kept, growth = {}, {}
    for at = 1, #uses, USE_BYTES do
      local number, billionths, units = decode(USE, uses, at)
      local account = by_number[number]
      local had = owned[accounts.identity_of(account)]
      for k, earlier in ipairs(had or {}) do
        local kept_units, kept_billionths = least(units, billionths, earlier.units, earlier.billionths)
        if kept_units + kept_billionths > 0 or k == #had and not is_new then
          kept[#kept + 1] = line(earlier.account, kept_units, kept_billionths, period)
        end
        units, billionths = carried(units - kept_units, billionths - kept_billionths)
      end
      if is_new or not had or units + billionths > 0 then
        if had and not is_new then account = had[#had].account end
        growth[#growth + 1] = line(account, units, billionths, period)
      end
    end
    return table.concat(kept), table.concat(growth)
  end

  -- The part of a charge that lies past its accounts' limits, once it has been posted.
  function charges.overage(charge, period)
    local count, told = 0, {} -- by account, since several lines may share one
    for _, account, units, billionths in each(charge, period) do
      local whole = account.whole or account
      local before = told[whole] or {0, 0}
      units, billionths = least(units, billionths, excess(account, -before[1], -before[2]))
      if units >= 0 and units + billionths > 0 then
        told[whole] = {carried(before[1] + units, before[2] + billionths)}
        count = count + 1
        lines[count] = line(account, units, billionths, period)
      end
    end
    return table.concat(lines, '', 1, count)
  end

  -- For how many seconds at most some of a charge counts beyond its period, or false. Then its longest span.
  function charges.lifetime(charge, period, charged_at)
    local at, counts, longest = 1, 0, 0
    while at <= #charge do
      local account, units, billionths
      at, account, units, billionths = read(charge, at, period)
      local group = account.group or period
      longest = math.max(longest, group.has_slices and group.span - charged_at or group.longest_seconds)
      if group.counts_seconds > counts and units + billionths > 0 then counts = group.counts_seconds end
    end
    return counts > 0 and counts, longest
  end

  -- A charge's first account, with its use and that line's amount, both roughly.
  function charges.first_of(charge, period)
    local _, account, units, billionths = read(charge, 1, period)
    return account, account.units + account.billionths / BILLION, units + billionths / BILLION
  end
end
