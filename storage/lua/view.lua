-- The present period's counters and the balances of the wanted accounts.
--
-- For pricing, it shows the ledger as a request would find it: at that request's time, and without the
-- decision that it replaces. A status also has the accounts' notes.
-- While it gets through a backlog of expired holds, it replies with the `resume` to send it again with.

look(args.revision)
accounts.expected_uses = args.is_status and math.huge or #args.wanted / 4
if args.resume == '' and ledger.tidy(args.is_status and 1000 or 0) then return '' end
if args.time then spans.hear(args.time) end

local period = accounts.period(allocator.period)
local by_number, named = accounts.by_number(args.references, period)
local resume = (args.time or ledger.is_behind or args.resume ~= '')
  and ledger.expire_in_memory(by_number, named, args.resume)
if resume then return resume end
local earlier = args.replaces and decisions.latest(args.replaces)
if earlier and not earlier[Part.RELEASE] and not decisions.overdue(earlier) then ledger.move(earlier, -1) end

-- The numbered accounts that `period.used` does not tell all of.
local wanted, apart, rows = {}, {}, {}
for number in pairs(args.wanted ~= '' and period.numbered or {}) do apart[number] = true end
local needs_all = period.joined or not period.used
if needs_all or args.is_status or allocator.extra_period >= period.id then
  for at = 1, #args.wanted, 4 do wanted[#wanted + 1] = decode('<I4', args.wanted, at) end
  for k in pairs(needs_all and wanted or accounts.find_noted(period, wanted)) do apart[wanted[k]] = true end
end
for number in pairs(apart) do
  if not (named and named[number]) then
    rows[#rows + 1] = accounts.row(number, period.numbered[number], args.is_status)
  end
end
for number in pairs(named or {}) do
  local account = by_number[number]
  if not account.has_lapsed then rows[#rows + 1] = accounts.row(number, account, true) end
end

local returned = tonumber(store.get(META, 'returned_period')) == period.id and store.get(META, 'returned')
local are_ahead = args.is_status and not clock.by_requests and spans.are_ahead()
local moment = encode('<dddddddd', period.id, period.id - clock.shift, allocator.now, traffic.open_quotes(),
  returned or 0, clock.by_requests and clock.now or allocator.now, clock.stated or allocator.now,
  are_ahead and 1 or 0)
local counters = encode(COUNTERS, unpack(period.counters, 1, PROGRESS))
return {moment .. counters, period.used or '', table.concat(rows), traffic.first_times(),
  store.get(META, 'recent'), args.is_status and read_counters(period.id - 1)}
