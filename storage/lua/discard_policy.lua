-- Removes what a failed training had uploaded.

check_format(redis.call('HGET', META, 'format'))
if redis.call('HGET', Keys.staging, 'id') == args.policy_id then redis.call('UNLINK', Keys.staging) end
