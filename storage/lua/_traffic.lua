-- Comes before the ledger's scripts: what prices know of the traffic. None of it guards a budget.

local traffic = {}
do
  local recent, has_first_times

  -- Quotes that no purchase has followed. They count as traffic, like decisions.
  function traffic.open_quotes()
    return allocator.quotes_period == allocator.period and allocator.quotes or 0
  end

  function traffic.count_quotes(more)
    store.put(META, 'quotes', digits(math.max(traffic.open_quotes() + more, 0)))
    store.put(META, 'quotes_period', digits(allocator.period))
  end

  -- How many have asked in this period, for a decision or a quote.
  function traffic.of(counters)
    local count = traffic.open_quotes()
    for reason = Reason.CHOSEN, Reason.STOPPED do count = count + counters[reason] end
    return count
  end

  -- The times of the period's first requests. Format 2 kept only the first, which then stands for all.
  function traffic.first_times()
    local stored = store.get(META, 'first_times')
    if stored and decode('<d', stored) == allocator.period then return sub(stored, 9) end
    local began = tonumber(store.get(META, 'began_period')) == allocator.period and store.get(META, 'began')
    return string.rep(began or '', args.first_times)
  end

  -- `recent` is when counting began, when it last counted, and then counts that fade at several rates.
  -- The worker gives the rates, as seconds, if it has a use for the counts.
  function traffic.count(stated_time, requests)
    if not clock.is_set or requests == 0 then return end
    has_first_times = has_first_times or #traffic.first_times() >= 8 * args.first_times
    if not has_first_times then
      local times = traffic.first_times() .. string.rep(encode('<d', stated_time or allocator.now), requests)
      store.put(META, 'first_times', encode('<d', allocator.period) .. sub(times, 1, 8 * args.first_times))
    end
    if args.recent_seconds == '' then return end
    if not recent then
      local layout, stored = '<' .. string.rep('d', #args.recent_seconds / 8), store.get(META, 'recent')
      recent = stored and {decode(layout .. 'dd', stored)} or {allocator.now, allocator.now}
      recent.layout, recent.seconds = layout .. 'dd', {decode(layout, args.recent_seconds)}
    end
    local age = math.max(allocator.now - recent[2], 0)
    for k = 1, #recent.seconds - 1 do
      recent[k + 2] = (recent[k + 2] or 0) * math.exp(-age / recent.seconds[k]) + requests
    end
    recent[2] = recent[2] + age
  end

  function traffic.save()
    if recent then
      store.put(META, 'recent', encode(recent.layout, unpack(recent, 1, #recent.seconds + 1)))
    end
  end
end
