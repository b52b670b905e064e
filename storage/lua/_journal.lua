-- Comes before the ledger's scripts: the journal, which is written in the same step as what it tells of.
--
-- Events are numbered from 1. An entry of the stream holds a few, and its id is the number of the last.

local journal = {}
do
  -- A kind, a reason, a time, a decision's period and time, and its value now and before. Then the key's
  -- name, an id, a text, an earlier decision's id, and the charges that were posted and taken off.
  local EVENT, EVENTS_IN_AN_ENTRY = '<BBdddddI4c0I4c0I4c0I4c0I4c0I4c0', 32
  local events, key, callers_at, its_last = {}, '', 1, 0

  -- `callers` has the name of each call's key, after how many of the script's items that call has.
  function journal.turn_to(item)
    while item > its_last and callers_at <= #args.callers do
      local count
      count, key, callers_at = decode('<I4I4c0', args.callers, callers_at)
      its_last = its_last + count
    end
  end

  local function add(kind, reason, time, period, decided_at, value, before, id, text, earlier, posted, taken)
    local name = kind == Event.EXPIRY and '' or key
    events[#events + 1] = encode(EVENT, kind, reason, time, period, decided_at, value, before, #name, name,
      #id, id, #text, text, #earlier, earlier, #posted, posted, #taken, taken)
  end

  -- `earlier` is a decision that this one has taken the place of.
  function journal.decided(id, reason, option, value, charge, earlier)
    local kind = not earlier and Event.DECISION or args.amends and Event.AMENDMENT or Event.REPLACEMENT
    add(kind, reason, allocator.now, allocator.period, allocator.now, value or 0,
      earlier and decisions.value_of(earlier) or 0, id, option or '', earlier and earlier.id or '',
      charge or '', earlier and decisions.charge_of(earlier) or '')
  end

  function journal.ended(kind, decision, time, value, value_before, posted, taken)
    add(kind, decision.record:byte(REASON_AT) - FORMAT_MARK, time, decision.period, time_of(decision.record),
      value, value_before, decision.id, sub(decision[Part.CHOICE] or '', 9), '', posted, taken)
  end

  -- Of a credit or an update, which the worker has put in words.
  function journal.note(kind, id, text)
    if not allocator.journal_entries then return end
    journal.turn_to(1)
    add(kind, 0, allocator.now, allocator.period, allocator.now, 0, 0, id, text, '', '', '')
  end

  function journal.has_news() return #events > 0 end

  function journal.save()
    if #events == 0 then return end
    local before = tonumber(redis.call('HGET', META, 'events')) or 0
    local oldest = digits(math.max(before + #events - allocator.journal_entries + 1, 0))
    for first = 1, #events, EVENTS_IN_AN_ENTRY do
      local last = math.min(first + EVENTS_IN_AN_ENTRY - 1, #events)
      redis.call('XADD', Keys.journal, 'MINID', '~', oldest, digits(before + last), '',
        table.concat(events, '', first, last))
    end
    redis.call('HSET', META, 'events', digits(before + #events))
    events = {}
  end
end
