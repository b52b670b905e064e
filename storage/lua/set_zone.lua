-- Replaces the offsets of the allocator's time zone, after the law has changed them.

open(ARGV[1])
redis.call('HSET', META, 'zone', ARGV[2])
