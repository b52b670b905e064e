-- Comes before every script: the clock of formats 1 and 2, as format 3 has it.

local function older_clock()
  -- Whether requests set the clock, the calendar of periods, and whether a season stands in for a retention.
  -- Then the clock, whether it has been set, a period's number less its window's, and the last id of a span.
  local TIMING, SPAN = '<BBBdBdd', '<Bdd'
  local period, generation, timing = unpack(redis.call('HMGET', META, 'period', 'generation', 'timing'))
  timing, period = timing or encode(TIMING, 0, 0, 0, 0, 1, 1, 0), tonumber(period)
  local by_requests, every, has_season, now, is_set, shift, last_id, at = decode(TIMING, timing)
  local spans = {[Resets.PERIOD] = {number = -math.huge, id = period, side = period % 2, last = period - 1}}
  while at <= #timing do
    local kind, number, id
    kind, number, id, at = decode(SPAN, timing, at)
    spans[kind] = {number = number, id = id, side = 0}
  end
  return {by_requests = by_requests == 1, every = every ~= Resets.PERIOD and every,
    has_season = has_season == 1, now = now, is_set = is_set == 1, shift = shift, last_id = last_id,
    generation = tonumber(generation), forgotten_until = -1, spans = spans}
end
