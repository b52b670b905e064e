-- Replaces the spec and the current period's limits, tops up accounts, and may set the clock.
-- Resources may have been appended; spend is kept.

local revision, new_revision, spec, limits = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local learns, sets_horizon, is_second_format = ARGV[5] == '1', ARGV[6] == '1', ARGV[7] == '1'
local calendars, extras, references, now = ARGV[8], ARGV[9], ARGV[10], tonumber(ARGV[11])
local allocator = open(revision)
local resources = #limits / AMOUNT_BYTES

will_call('SET', 'APPEND', 'GET', 'GETRANGE', 'HGET', 'HDEL', 'HEXISTS', 'UNLINK')
if is_second_format or extras ~= '' then
  will_call('SETRANGE', 'ZADD', 'ZREM')
  take_second_format(allocator)
end
redis.call('HSET', META, 'revision', new_revision, 'spec', spec, 'resources', resources)
redis.call('SET', limits_key(allocator.period), limits)
redis.call('APPEND', limits_key(allocator.period - 1),
  string.sub(limits, allocator.resources * AMOUNT_BYTES + 1))
grow_used(0, resources)
grow_used(1, resources)
allocator.resources = resources

for at = 1, #calendars do follow_calendar(allocator, calendars:byte(at)) end
if now and now < allocator.now then
  set_clock(allocator, now)
  redis.call('HDEL', META, 'began_period')
elseif now then
  hear_time(allocator, now)
end
store_time(allocator)

if extras ~= '' then
  local ledger = open_ledger(allocator, #extras / USE_BYTES)
  local accounts = ledger.books.accounts(allocator.period, allocator.tick, references)
  for at = 1, #extras, USE_BYTES do
    local number, billionths, units = decode(USE, extras, at)
    ledger.books.top_up(accounts[number], units, billionths)
    if accounts[number].sheet then redis.call('HSET', META, 'extra_period', digits(allocator.period)) end
  end
  ledger.save()
end

if sets_horizon then redis.call('HDEL', META, 'learned_horizon') end
if learns and not allocator.learns then start_learning(allocator) end
if learns and new_revision ~= revision then refit_soon(allocator) end
if allocator.learns and not learns then stop_learning(allocator) end
