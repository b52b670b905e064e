-- Opens a survey in place of any earlier one.

open_incarnation(args.uid)
write_nothing_new()
if redis.call('HGET', Keys.survey, 'id') == args.id then return end
redis.call('UNLINK', Keys.survey)
redis.call('HSET', Keys.survey, 'id', args.id, 'step', 0)
for i = 1, #args.fields, 2 do redis.call('HSET', Keys.survey, args.fields[i], args.fields[i + 1]) end
