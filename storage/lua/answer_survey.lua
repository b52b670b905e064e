-- Records an answer and the state after it, unless that step has been answered meanwhile.

open_incarnation(ARGV[1])
local id, step, answer, used, closed = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]
local open_id, open_step = unpack(redis.call('HMGET', SURVEY, 'id', 'step'))
if open_id ~= id then refuse('unknown_survey') end
if open_step == step then
  redis.call('HSET', SURVEY, 'answer:' .. step, answer, 'step', digits(step + 1), 'used', used, 'closed',
    closed)
else
  write_nothing_new()
end
