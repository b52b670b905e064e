-- Which of the commands in ARGV this user may not run on the one key.

local denied = {}
for _, command in ipairs(ARGV) do
  if not is_allowed(command, KEYS[1]) then denied[#denied + 1] = command end
end
return denied
