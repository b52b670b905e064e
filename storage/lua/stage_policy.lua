-- Uploads one field of a new policy. A training that began later takes the staging key over.
-- The key expires, so a training that dies here leaves nothing for long.

open_incarnation(args.uid)
local live_id, live_ticket = unpack(redis.call('HMGET', META, 'policy_id', 'ticket'))
local staged_id, staged_ticket = unpack(redis.call('HMGET', Keys.staging, 'id', 'ticket'))
if live_id == args.policy_id then return end
if tonumber(live_ticket) >= tonumber(args.ticket) then refuse('superseded') end
local is_anothers = staged_id and staged_id ~= args.policy_id
if is_anothers and tonumber(staged_ticket) >= tonumber(args.ticket) then refuse('superseded') end

will_call('UNLINK', 'EXPIRE')
-- A full Redis refuses a script only at its first write, and never at an UNLINK. So a plain write goes first.
write_nothing_new()
if is_anothers then redis.call('UNLINK', Keys.staging) end
redis.call('HSET', Keys.staging, 'id', args.policy_id, 'ticket', args.ticket, args.field, args.content)
redis.call('EXPIRE', Keys.staging, args.expiry_seconds)
