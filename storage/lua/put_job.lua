-- Records a training job's state with the time, which tells a running job from one whose worker died.

open_incarnation(args.uid)
local TIME, STATE = 1, 2
local earlier = redis.call('HGET', Keys.jobs, args.id)
if earlier and cmsgpack.unpack(earlier)[STATE] ~= 'running' then return end

will_call('EXPIRE', 'HLEN', 'HGETALL', 'HDEL')
redis.call('HSET', Keys.jobs, args.id,
  cmsgpack.pack({allocator.wall, args.state, args.progress, args.detail}))
redis.call('EXPIRE', Keys.jobs, args.expiry_seconds)
if redis.call('HLEN', Keys.jobs) > args.most_jobs then
  local jobs = redis.call('HGETALL', Keys.jobs)
  local oldest, oldest_time = nil, math.huge
  for i = 1, #jobs, 2 do
    local time = cmsgpack.unpack(jobs[i + 1])[TIME]
    if time < oldest_time then oldest, oldest_time = jobs[i], time end
  end
  redis.call('HDEL', Keys.jobs, oldest)
end
