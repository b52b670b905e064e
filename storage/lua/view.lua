-- The current period's counters and balances: those of the listed resources, or all, and then also the
-- counters of the period before.

local allocator = open_revision(ARGV[1])
local wanted = ARGV[2]
local used = used_key(allocator.period)

local function read_balances()
  if is_unstored(allocator.period) then return string.rep('\0', used_offset(allocator.resources)) end
  if not wanted or worth_reading_whole(allocator, #wanted / RESOURCE_BYTES) then return redis.call('GET', used) end
  local parts = {read_counters(allocator.period)}
  for at = 1, #wanted, RESOURCE_BYTES do
    local resource = decode(RESOURCE, wanted, at)
    parts[#parts + 1] = read_amount(used, used_offset(resource))
  end
  return table.concat(parts)
end

local last_counters = not wanted and read_counters(allocator.period - 1)
return {allocator.period, encode('<d', allocator.now), allocator.open_quotes, read_balances(), last_counters}
