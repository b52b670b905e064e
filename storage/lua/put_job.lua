-- Records a training job's state with the time, which tells a running job from one whose worker died.

local allocator = open_incarnation(ARGV[1])
local id, state, progress, detail = ARGV[2], ARGV[3], tonumber(ARGV[4]), ARGV[5]
local most_jobs, expiry_seconds = tonumber(ARGV[6]), ARGV[7]
local TIME, STATE = 1, 2
local earlier = redis.call('HGET', JOBS, id)
if earlier and cmsgpack.unpack(earlier)[STATE] ~= 'running' then return end

will_call('EXPIRE', 'HLEN', 'HGETALL', 'HDEL')
redis.call('HSET', JOBS, id, cmsgpack.pack({allocator.wall, state, progress, detail}))
redis.call('EXPIRE', JOBS, expiry_seconds)
if redis.call('HLEN', JOBS) > most_jobs then
  local jobs = redis.call('HGETALL', JOBS)
  local oldest, oldest_time = nil, math.huge
  for i = 1, #jobs, 2 do
    local time = cmsgpack.unpack(jobs[i + 1])[TIME]
    if time < oldest_time then oldest, oldest_time = jobs[i], time end
  end
  redis.call('HDEL', JOBS, oldest)
end
