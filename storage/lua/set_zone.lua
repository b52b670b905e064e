-- Takes newer rules for the allocator's time zone. The present spans keep what they have used.

look(args.revision)
if (redis.call('HGET', META, 'zone_version') or '') >= args.zone_version then return end
local may_renumber = clock.is_set and not clock.is_lagging and not spans.are_ahead()
set_zone(args.offsets, args.hour_offsets)
if may_renumber and spans.renumber(allocator.now) then spans.save() end
redis.call('HSET', META, 'zone_version', args.zone_version, 'offsets', args.offsets, 'hour_offsets',
  args.hour_offsets)
