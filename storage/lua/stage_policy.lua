-- Uploads one field of a new policy. A training that began later takes the staging key over.
-- The key expires, so a training that dies here leaves nothing for long.

local policy_id, ticket, field, bytes, expiry_seconds = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]
open_incarnation(ARGV[1])
local live_id, live_ticket = unpack(redis.call('HMGET', META, 'policy_id', 'ticket'))
local staged_id, staged_ticket = unpack(redis.call('HMGET', STAGING, 'id', 'ticket'))
if live_id == policy_id then return end
if tonumber(live_ticket) >= tonumber(ticket) then refuse('superseded') end
local is_anothers = staged_id and staged_id ~= policy_id
if is_anothers and tonumber(staged_ticket) >= tonumber(ticket) then refuse('superseded') end

will_call('UNLINK', 'EXPIRE')
-- A full Redis refuses a script only at its first write, and never at an UNLINK. So a plain write goes first.
write_nothing_new()
if is_anothers then redis.call('UNLINK', STAGING) end
redis.call('HSET', STAGING, 'id', policy_id, 'ticket', ticket, field, bytes)
redis.call('EXPIRE', STAGING, expiry_seconds)
