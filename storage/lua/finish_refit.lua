-- Ends a refit: records what it found and when the next is due, and puts its policy live if it made one.

local OWN_FIELDS = 1 -- the staging key's `id`
open_refit(args.revision, args.lease)
if args.fields and redis.call('HLEN', Keys.refit_staging) ~= args.fields + OWN_FIELDS then
  refuse('upload_lost')
end

will_call('HDEL', 'UNLINK', 'RENAME', 'PERSIST')
redis.call('HSET', META, 'opened', digits(args.period), 'refits', args.refits, 'due', args.due,
  'findings', args.findings, 'eras', args.eras)
redis.call('HDEL', META, 'lease', 'busy_until', 'failures')
if args.fields then
  if not allocator.refit_id then redis.call('HSET', META, 'trained_version', allocator.version) end
  redis.call('HSET', META, 'revision', args.lease, 'refit_id', args.lease, 'refit_report', args.report,
    'learned_horizon', digits(args.horizon), 'version', allocator.version + 1)
  redis.call('UNLINK', Keys.refit)
  redis.call('RENAME', Keys.refit_staging, Keys.refit)
  redis.call('PERSIST', Keys.refit)
end
