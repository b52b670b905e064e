-- Which of the commands that follow a key's name this user may not run on that key.

local denied = {}
for i = 2, #ARGV do
  if not is_allowed(ARGV[i], ARGV[1]) then denied[#denied + 1] = ARGV[i] end
end
return denied
