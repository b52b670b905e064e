-- Comes before every script: the ledger's hashes and its agenda, as this script has changed them so far.
-- Nothing reaches Redis until `flush`, so a script may always stop and leave no trace.
--
-- The agenda is a sorted set in which every score is 0. An entry is a letter, a time and what is then due.

local store = {emptied = {}}
do
  local known, changed, listed, agenda_size = {}, {}, {}, nil

  local function fields_of(key)
    known[key] = known[key] or {}
    return known[key]
  end
  store.fields_of = fields_of

  -- Lua passes at most 8,000 arguments at once.
  local function call_in_parts(command, key, arguments)
    for first = 1, #arguments, 4000 do
      redis.call(command, key, unpack(arguments, first, math.min(first + 3999, #arguments)))
    end
  end

  -- From now on the key reads as empty. `_spans.lua` stores that.
  function store.empty(key) store.emptied[key], known[key] = true, nil end

  function store.get(key, field)
    local fields = known[key] or fields_of(key)
    local value = fields[field]
    if value == nil then
      value = not store.emptied[key] and redis.call('HGET', key, field)
      fields[field] = value
    end
    return value
  end

  -- One command in place of many. Sets `found[i]` for each field that is stored.
  function store.read_ahead(key, wanted, found, notes_absence)
    local fields = fields_of(key)
    for first = 1, store.emptied[key] and 0 or #wanted, 4000 do
      local values = redis.call('HMGET', key, unpack(wanted, first, math.min(first + 3999, #wanted)))
      for k = 1, #values do
        local i, value = first + k - 1, values[k]
        if (value or notes_absence) and fields[wanted[i]] == nil then fields[wanted[i]] = value end
        if value then found[i] = true end
      end
    end
  end

  -- False deletes the field.
  function store.put(key, field, value)
    (known[key] or fields_of(key))[field] = value
    if not value then store.does_more_than_set = true end
    local list = changed[key]
    if list then list[#list + 1] = field else changed[key] = {field} end
  end

  function store.list(entry, is_listed) listed[entry], store.does_more_than_set = is_listed, true end

  function store.entries(from, before, most)
    agenda_size = agenda_size or redis.call('ZCARD', Keys.agenda)
    if agenda_size <= 1 or most == 0 then return {} end
    return redis.call('ZRANGE', Keys.agenda, '(' .. from, '(' .. before, 'BYLEX', 'LIMIT', 0, most)
  end

  function store.flush()
    for key, list in pairs(changed) do
      local fields, set, count, deleted = known[key], {}, 0, {}
      for i = 1, #list do
        local value = fields[list[i]]
        if value then
          set[count + 1], set[count + 2], count = list[i], value, count + 2
        else
          deleted[#deleted + 1] = list[i]
        end
      end
      call_in_parts('HSET', key, set)
      call_in_parts('HDEL', key, deleted)
    end
    local added, removed = {}, {}
    for entry, is_listed in pairs(listed) do
      local list = is_listed and added or removed
      if is_listed then list[#list + 1] = '0' end
      list[#list + 1] = entry
    end
    call_in_parts('ZADD', Keys.agenda, added)
    call_in_parts('ZREM', Keys.agenda, removed)
    changed, listed = {}, {}
  end
end
