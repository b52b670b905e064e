-- A recorded decision, with what has happened to it since.

local allocator = open_revision(ARGV[1])
return as_reply(find_decision(allocator, tonumber(ARGV[2]), ARGV[3]))
