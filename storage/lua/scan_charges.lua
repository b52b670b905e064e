-- One step of a scan over the lasting decisions, for a recount. Gives each one's fingerprint and nonce, with
-- the lines of its standing charge that are on negative accounts.

look(args.revision)
accounts.expected_uses, accounts.may_be_negative = 0, true
local cursor, stored = unpack(redis.call('HSCAN', Keys.lasting, args.cursor, 'COUNT', 500))
local found = {}
for k = 1, #stored, 2 do
  local value = stored[k + 1]
  local entries = value:byte() == 3 and {{period = decode('<d', value, 2), record = sub(value, 18)}}
  for _, entry in ipairs(entries or older_entries(value)) do
    local decision, lines = decisions.parsed(stored[k], entry.period, entry.record), {}
    for _, account, units, billionths in charges.each(decisions.charge_of(decision)) do
      if account.units < 0 and not decision[Part.RELEASE] then
        lines[#lines + 1] = charges.line(account, units, billionths, false)
      end
    end
    if #lines > 0 then found[#found + 1] = {sub(entry.record, 1, HEAD_BYTES), table.concat(lines)} end
  end
end
return {cursor, found}
