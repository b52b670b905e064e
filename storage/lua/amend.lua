-- Replaces the spec and the current period's limits, tops up accounts, and may set the clock.
-- Resources may have been appended; spend is kept.

look(args.revision)
local added_limits = sub(args.limits, allocator.resources * AMOUNT_BYTES + 1)
allocator.resources, allocator.limits = #args.limits / AMOUNT_BYTES, args.limits
accounts.expected_uses = math.huge

for at = 1, #args.calendars do spans.follow(args.calendars:byte(at)) end
local is_set_back = args.now and (not clock.by_requests or clock.is_set and args.now < clock.now)
if is_set_back then
  -- Redis's clock cannot be set. Spans that it ran ahead to can take the dates of the present.
  if not (clock.by_requests or spans.are_ahead()) then refuse('clock_is_right') end
  spans.set_clock(clock.by_requests and args.now or allocator.now)
  for _, field in ipairs({'began_period', 'first_times', 'recent'}) do store.put(META, field, false) end
elseif args.now then
  spans.hear(args.now)
  clock.stated = nil
end

local period = accounts.period(allocator.period)
local by_number = accounts.by_number(args.references, period)
-- Each move is the number of a member's account, and of the one that it had on a calendar of its own.
for at = 1, #args.moves, 8 do
  local number, earlier = decode('<I4I4', args.moves, at)
  accounts.take_over(by_number[number], earlier == number and period.numbered[number] or by_number[earlier])
end
for at = 1, #args.extras, USE_BYTES do
  local number, billionths, units = decode(USE, args.extras, at)
  accounts.top_up(by_number[number], units, billionths)
end
if accounts.has_too_many_members then refuse('too_many_members') end

-- A step that is sent again has the same nonce, and makes no second event.
local had_a_journal = allocator.journal_entries
allocator.journal_entries = args.journal_entries
if allocator.journal_entries and args.words ~= '' and store.get(META, 'last_update') ~= args.nonce then
  will_call('XADD')
  journal.note(Event.UPDATE, '', args.words)
  store.put(META, 'last_update', args.nonce)
end
store.put(META, 'journal_entries', args.journal_entries and digits(args.journal_entries) or false)
local ends_journal = had_a_journal and not args.journal_entries
-- The event that nobody gets tells a reader that it has missed some.
if ends_journal then store.put(META, 'events', digits((store.get(META, 'events') or 0) + 1)) end

will_call('SET', 'APPEND', 'GET', 'GETRANGE', 'HGET', 'HDEL', 'HEXISTS', 'UNLINK', 'SETRANGE', 'ZADD', 'ZREM')
-- Time, or a shorter journal, may be all that can free a full Redis.
if args.now and args.new_revision == args.revision and args.extras == ''
  or (args.journal_entries or 0) < (had_a_journal or 0) then
  write_even_if_full()
end
if ends_journal then redis.call('UNLINK', Keys.journal) end
redis.call('HSET', META, 'revision', args.new_revision, 'spec', args.spec, 'resources', allocator.resources)
for side = 0, 1 do
  redis.call('APPEND', limits_key(side), added_limits)
  redis.call('APPEND', used_key(side), string.rep('\0', #added_limits))
end
ledger.save()
redis.call('SET', limits_key(spans.records_side(allocator.period)), args.limits)

if args.sets_horizon then redis.call('HDEL', META, 'learned_horizon') end
if args.learns and not allocator.learns then start_learning() end
if args.learns and args.new_revision ~= args.revision then refit_soon() end
if allocator.learns and not args.learns then stop_learning() end
