"""What the callers were told, against what the ledger holds."""

from collections import Counter

from tests.support.traffic import answered
from tests.support.waiting import wait_for

OVERSPEND, DOUBLE_CHARGE, LOST_CHARGE = "overspend", "double charge", "acknowledged charge lost"
TWO_POLICIES, LEARNING_STOPPED = "two policies at a time", "learning stopped"
HISTORY_DIFFERS = "history differs from the callers' books"
_PAGE = 1000


def audit(allocator, limits, requests, decisions, released):
    """Gives each broken promise with its evidence. `decisions` is by id, and `released` a set of ids."""
    broken, told = {}, Counter()
    for id in decisions.keys() - released:
        told.update(decisions[id]["use"])

    ledger = answered(lambda: allocator.http.get(allocator.path))["ledger"]
    for resource, limit in limits.items():
        if told[resource] > limit:
            broken[OVERSPEND] = f"callers were given {told[resource]} of {resource}, whose limit is {limit}"
    totals = {resource: (ledger["resources"][resource]["used"], told[resource]) for resource in limits}
    totals["requests"] = ledger["requests"], len(decisions)
    for what, (held, acknowledged) in totals.items():
        if held != acknowledged:
            evidence = f"{what}: the ledger has {held}, and callers were told of {acknowledged}"
            broken[DOUBLE_CHARGE if held > acknowledged else LOST_CHARGE] = evidence
    if ledger["released"] != len(released):
        broken[LOST_CHARGE] = f"the ledger has {ledger['released']} releases of {len(released)}"

    # Totals could hide a loss behind a double charge, so each decision is asked for again.
    for first in range(0, len(requests), _PAGE):
        page = {"requests": requests[first : first + _PAGE]}
        replays = answered(lambda page=page: allocator.post("decide/batch", page, params={"dry_run": True}))
        for replay in replays["decisions"]:
            since = {"replayed": True} | ({"released": True} if replay["id"] in released else {})
            if replay != decisions[replay["id"]] | since:
                broken[LOST_CHARGE] = f"{decisions[replay['id']]} now reads {replay}"
    return broken


def audit_learning(allocator, policies):
    """`policies` holds, by caller, the version behind each decision in order."""

    def at_rest():
        state = answered(lambda: allocator.get("learning"))
        return not state["refitting"] and not state["failures"] and state

    broken = {}
    if any(versions != sorted(versions) for versions in policies.values()):
        broken[TWO_POLICIES] = "a caller was served by an older policy after a newer one"
    try:
        history = wait_for(at_rest, seconds=90)["history"]
    except AssertionError:
        return broken | {LEARNING_STOPPED: "a refit stays due, or keeps failing"}
    published = [entry["policy"] for entry in history if entry["policy"]]
    serving = answered(lambda: allocator.http.get(allocator.path))["policy"]["version"]
    if not published:
        broken[LEARNING_STOPPED] = "no refit has published a policy"
    elif published != list(range(published[0], serving + 1)):
        broken[TWO_POLICIES] = f"refits published {published}, and {serving} serves"
    return broken
