-- One step of a scan over a calendar's named accounts, in its present span or in one that is joined to that.

look(args.revision)
local id = args.in_joined and spans.joined(args.kind)
local side = args.kind == Resets.NEVER and 0 or spans.side_of(args.kind, id or math.huge)
local key = spent_key(args.kind, side)
if args.in_joined and not id or store.emptied[key] then return {'0', {}} end
return redis.call('HSCAN', key, args.cursor, 'MATCH', args.pattern, 'COUNT', args.count)
