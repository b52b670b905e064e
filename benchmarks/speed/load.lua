-- For wrk: POST the bodies of a file in turn, and end with one line of JSON.
-- Given a settlement's fields too, it settles each decision as soon as that is answered.

local JSON = {['Content-Type'] = 'application/json'}
local calls, turn, pause_ms = {}, 0, 0
local settlement, settle_path, unsettled = nil, nil, {}

function init(arguments)
  for line in io.lines(arguments[1]) do
    calls[#calls + 1] = wrk.format('POST', nil, JSON, (line:gsub('\t', '\n')))
  end
  pause_ms, settlement = tonumber(arguments[2]), arguments[3]
  settle_path = wrk.path:gsub('decide$', 'settle')
  if pause_ms == 0 then delay = nil end
  if not settlement then response = nil end
end

function delay() return pause_ms end

function request()
  local id = table.remove(unsettled)
  if id then return wrk.format('POST', settle_path, JSON, '{"id":' .. id .. ',' .. settlement .. '}') end
  turn = turn % #calls + 1
  return calls[turn]
end

function response(_, _, body) unsettled[#unsettled + 1] = body:match('^{"id":("%w+"),"option":"') end

function done(summary, latency)
  local errors = 0
  for _, count in pairs(summary.errors) do errors = errors + count end
  print(string.format('{"calls": %d, "seconds": %f, "median_ms": %f, "p99_ms": %f, "errors": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3, errors))
end
