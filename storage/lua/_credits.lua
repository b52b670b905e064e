-- Comes before the ledger's scripts: which ids have had a credit, for as long as that credit counts.
-- Each is a field of `spent:never` with a fingerprint, a nonce and the tag of its account. The agenda has a
-- C.

local credits = {}
do
  local CREDIT, RECHECK_SECONDS = '\250', 86400

  local function standing(id)
    local stored = store.get(Keys.spent_never, CREDIT .. id)
    local account = stored and accounts.by_tag[sub(stored, HEAD_BYTES + 1)]
    return account and accounts.counts_now(account) and account, stored
  end

  function credits.head_of(id)
    local account, stored = standing(id)
    return account and sub(stored, 1, HEAD_BYTES)
  end

  local function list(id, account)
    local seconds = account.group and account.group.counts_seconds or 0
    if seconds == math.huge then return end
    store.list(encode('>c1dc0', 'C', allocator.now + (seconds > 0 and seconds or RECHECK_SECONDS), id), true)
  end

  function credits.record(id, head, account)
    store.put(Keys.spent_never, CREDIT .. id, head .. accounts.tag_of(account))
    list(id, account)
  end

  function credits.drop_if_over(entry)
    local id = sub(entry, 10)
    local account = standing(id)
    if account then list(id, account) else store.put(Keys.spent_never, CREDIT .. id, false) end
  end
end
