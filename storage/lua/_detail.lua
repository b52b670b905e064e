-- Comes before the scripts that tell a caller of its balances. `layout.read_detail` reads this.

-- The time and the period's window. Then for each account, after their count, what counts against its max:
-- until when, or 0 for the account's next reset, and the use less any extra and credit.
local function detail_of(wanted)
  local PART = '<ddd'
  local packed = {encode('<dd', allocator.now, allocator.period - clock.shift)}
  for _, account in ipairs(wanted) do
    local parts = {account.has_lapsed and encode(PART, math.huge, 1e30, 0) or nil}
    local function add_slices(list, is_of_family)
      for k = 1, #list, 4 do
        local what = list[k]
        local sign = what == EXTRA and -1
          or not is_of_family and (what == USED and 1 or what == CREDIT and -1)
        if sign then parts[#parts + 1] = encode(PART, list[k + 1], sign * list[k + 2], sign * list[k + 3]) end
      end
    end
    if account.slices then
      add_slices(account.slices)
      add_slices(account.family and account.family.slices or {}, true)
    else
      for _, each in ipairs({account, account.joined or nil}) do
        local units, billionths = accounts.extra_of(each)
        parts[#parts + 1] = encode(PART, 0, each.units - units, each.billionths - billionths)
      end
    end
    packed[#packed + 1] = encode('<I4', #parts) .. table.concat(parts)
  end
  return table.concat(packed)
end
