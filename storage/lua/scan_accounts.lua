-- One step of a scan over a calendar's named accounts, in its present span or in one that is joined to that.

look(args.revision)
local id = args.in_joined and spans.joined(args.kind)
local is_shared = args.kind ~= Resets.NEVER and args.kind < Resets.ROLLING
local key = is_shared and spent_key(args.kind, (spans.side_of(args.kind, id or math.huge)))
  or Keys.spent_never
if args.in_joined and not id or store.emptied[key] then return {'0', {}} end
return redis.call('HSCAN', key, args.cursor, 'MATCH', args.pattern, 'COUNT', args.count)
