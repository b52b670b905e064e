-- Records an answer and the state after it, unless that step has been answered meanwhile.

open_incarnation(args.uid)
local open_id, open_step = unpack(redis.call('HMGET', Keys.survey, 'id', 'step'))
if open_id ~= args.id then refuse('unknown_survey') end
if tonumber(open_step) == args.step then
  redis.call('HSET', Keys.survey, 'answer:' .. digits(args.step), args.answer, 'step', digits(args.step + 1),
    'used', args.used, 'closed', args.closed and 1 or 0)
else
  write_nothing_new()
end
