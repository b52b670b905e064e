-- How many events there have been, and the journal's entries from the one that follows event `after`.
-- While it gets through a backlog of expired holds, it replies with nothing, and is sent again.

local MOST_BYTES = 2 ^ 20

look(args.revision)
accounts.expected_uses = 0
if ledger.tidy(0) then return '' end

local found, size, last, wanted = {}, 0, args.after or 0, args.after and args.after + args.most
while allocator.journal_entries and size < MOST_BYTES and last < (wanted or math.huge) do
  local entries = redis.call('XRANGE', Keys.journal, digits(last + 1), '+', 'COUNT', 8)
  if #entries == 0 then break end
  for _, entry in ipairs(entries) do
    last, size = tonumber(entry[1]:match('%d+')), size + #entry[2][2]
    found[#found + 1], wanted = {last, entry[2][2]}, wanted or last + args.most
  end
end
return {tonumber(redis.call('HGET', META, 'events')) or 0, found}
