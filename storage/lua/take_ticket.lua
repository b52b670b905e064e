-- Orders trainings by when they began, without a write: one that fails leaves nothing behind.

open_incarnation(args.uid)
return digits(math.max(now_microseconds(), redis.call('HGET', META, 'ticket') + 1))
