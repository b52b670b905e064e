-- For wrk: a proxy's check for each of so many users in turn, and at the end one line of JSON.

local checks, turn = {}, 0

function init(arguments)
  for user = 1, tonumber(arguments[1]) do checks[user] = wrk.format('GET', nil, {['X-User'] = 'u' .. user}) end
end

function request()
  turn = turn % #checks + 1
  return checks[turn]
end

function done(summary)
  print(string.format('{"calls": %d, "seconds": %f, "refused": %d}',
    summary.requests, summary.duration / 1e6, summary.errors.status))
end
