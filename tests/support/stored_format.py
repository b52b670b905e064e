"""Records what this code stores, and what it then answers: `python -m tests.support.stored_format FILE`.

Run it once for each new format version. The fixture of a released version never changes.
"""

import base64
import json
import random
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

from tests.support.allocators import Allocator, ok, option, request
from tests.support.redis_server import RedisServer
from tests.support.service import Service

BUDGETS = {"a": 1000.5, "é": {"max": 1000, "max_use": 1}}
TARGETS = {"a": {"min": 300, "max": 2000}, "é": {"max": 2000}}
MACHINES = {"a": {}, "é": {}}
SPECS = {
    "independent": (BUDGETS, {"retention_seconds": 10**10}),
    "paced": (BUDGETS, {"mode": "paced"}),
    "strict-resolve": (BUDGETS, {"mode": "strict", "algorithm": "resolve"}),
    "krtv": (BUDGETS, {"mode": "strict"}),
    "pricing": ({"a": 4000, "é": 4000}, {"mode": "strict", "opt_estimate": 4000, "epsilon": 0.2}),
    "covering": (TARGETS, {"mode": "strict", "problem": "packing_covering"}),
    "paced-covering": (TARGETS, {"mode": "paced", "problem": "packing_covering"}),
    "balancing": (MACHINES, {"mode": "strict", "problem": "load_balancing"}),
    "paced-balancing": (MACHINES, {"mode": "paced", "problem": "load_balancing"}),
}


TIMED = {"clock": "requests", "timezone": "Europe/Berlin"}
CALENDARS = {"a": {"max": 9, "resets": "day"}, "é": 900, "u:*": {"max": 2, "resets": "month"}}
NIGHTS = {"night:*": 3, "a": {"max": 9, "resets": "day"}, "é": {"max": 4, "resets": "never"}}
SPECS_IN_TIME = {
    "calendars": (CALENDARS, {**TIMED, "window": {"every": "week"}}),
    "paced-calendars": (CALENDARS, {**TIMED, "mode": "paced", "retention_seconds": 10**7}),
    "season": (NIGHTS, {**TIMED, "season_days": 7}),
    "learning": (CALENDARS, {**TIMED, "mode": "paced", "learn": True}),
}
START = 1_900_000_000

PLANS = {
    "a": {"max": 9, "rolling_seconds": 86_400},
    "é": {"max": 900, "resets": "year", "start": "2029-03-20"},
    "u:*": {"max": 2, "rolling_seconds": 200_000},
    "u:1": {"max": 3, "resets": "month", "start": "2030-01-31"},
    "wallet:*": {"max": 0, "resets": "never"},
}
KEEPS_HISTORY = {
    **TIMED,
    "journal_entries": 50,
    "retention_seconds": 10**7,
    "admission": {"use": {"wallet:ada": 1}},
}
SPECS_WITH_HISTORY = {
    "history": (PLANS, KEEPS_HISTORY),
    "paced-history": (PLANS, {**KEEPS_HISTORY, "mode": "paced", "window": {"every": "month"}}),
}


def traffic(seed, count):
    rng = random.Random(seed)
    return [
        request(
            *(option(name, round(rng.random(), 3), **{name: rng.choice([0.5, 1])}) for name in "aé"),
            id=k,
            t=k,
        )
        for k in range(count)
    ]


def live_a_little(allocator):
    """Leaves records of every kind, and gives the calls that read them back."""
    allocator.train(traffic(1, 40))
    allocator.batch(traffic(2, 3))
    ok(allocator.post("periods", {"period": 2}))
    allocator.batch(traffic(3, 4))
    ok(allocator.post("settle", {"id": 0, "use": {"a": 1.000000001}}))
    ok(allocator.post("release", {"id": 1}))
    calls = [
        ("GET", "", None),
        ("GET", "/history?offset=30", None),
        ("GET", "/decisions/0", None),
        ("POST", "/decide/batch", {"requests": [each | {"period": 1} for each in traffic(2, 3)]}),
        ("POST", "/decide/batch", {"requests": traffic(3, 12)}),
        ("POST", "/release", {"id": 1}),
    ]
    if allocator.name == "pricing":
        ok(allocator.post("quotes", {"id": "q", "t": 3}))
        answers = f"surveys/{ok(allocator.post('surveys', {'t': list(range(40))}))['id']}/answers"
        ok(allocator.post(answers, {"step": 0, "use": {"a": 1}}))
        calls += [("POST", "/purchases", {"id": "q", "use": {"a": 1}}), ("POST", f"/{answers}", {"step": 1})]
    return [(method, allocator.path + route, body) for method, route, body in calls]


def timed_traffic(seed, first, count, family):
    def member(k):
        return f"{family}:{date(2030, 3, 18) + timedelta(k // 6 + k % 3) if family == 'night' else k % 3}"

    return [
        request(
            *(each | {"use": each["use"] | {member(k): 1}} for each in plain["options"]),
            id=k,
            time=START + k * 14_400,
        )
        for k, plain in enumerate(traffic(seed, count), first)
    ]


def live_in_time(allocator, family):
    """Likewise for calendars, families, holds, outcomes and learning."""
    samples = timed_traffic(1, -42, 42, family)
    for each in samples:
        each["options"][1]["outcome"] = {"use": {}, "seconds": 20_000}
    allocator.train(samples)
    live = timed_traffic(2, 0, 24, family)
    for k, terms in enumerate([{"hold_seconds": 10**6}, {"hold_seconds": 10**5}, {}, {"replaces": 2}, {}]):
        live[k] |= {"force": True, **terms}
    allocator.batch(live[:12])
    ok(allocator.post("settle", {"id": 4, "value": 0.5, "use": {"é": 1.000000001}}))
    allocator.patch(resources={"a": {"extra": 1}, "é": {"extra": 0.5}})
    allocator.learning()
    calls = [
        ("GET", "", None),
        ("GET", "/resources", None),
        ("GET", f"/resources?family={family}", None),
        ("GET", "/decisions?held=true", None),
        ("GET", "/decisions/4", None),
        ("GET", "/learning", None),
        (
            "POST",
            "/settle/batch",
            {"settlements": [{"id": 1}, {"id": 2}, {"id": 4, "value": 0.5, "use": {"é": 1.000000001}}]},
        ),
        ("POST", "/decide/batch", {"requests": live}),
        ("POST", "/release", {"id": 0}),
    ]
    return [
        (method, allocator.path + route, body)
        for method, route, body in calls[: 8 if allocator.name == "learning" else None]
    ]


def live_with_history(allocator):
    """Likewise for rolling limits, billing days, credits, amendments, usage and the journal."""
    before = live_in_time(allocator, "u")
    credit = {"id": "paid", "resource": "wallet:ada", "amount": 5.5}
    ok(allocator.post("credits", credit))
    assert allocator.post("admit").status_code == 200
    when = START + 11 * 14_400
    for id, amount, terms in [("order", 2, {"hold_seconds": 10**6}), ("more", 3, {"amends": "order"})]:
        allocator.decide(option(value=9, **{"wallet:ada": amount}), id=id, time=when, **terms)
    calls = [
        ("GET", "/events?limit=1000", None),
        ("GET", "/usage?every=hour", None),
        ("POST", "/credits", credit),
        ("POST", "/release", {"id": "more"}),
        ("POST", "/decide?detail=true", request(option(value=9, a=9, **{"u:1": 1}), id="long", time=when)),
    ]
    after = [
        ("GET", "/resources?family=wallet", None),
        ("GET", "/usage", None),
        ("GET", "/events?limit=1000", None),
    ]
    first, last = (
        [(verb, allocator.path + route, body) for verb, route, body in each] for each in (calls, after)
    )
    return [*first, *before, *last]


def as_text(stored):
    """A sorted set's pairs end in a score, and a stream's in an entry."""
    if isinstance(stored, float):
        return stored
    if isinstance(stored, list):
        return [tuple(map(as_text, pair)) for pair in stored]
    if isinstance(stored, dict):
        return {as_text(key): as_text(value) for key, value in stored.items()}
    return base64.b64encode(stored).decode()


def as_bytes(fields):
    return {base64.b64decode(name): base64.b64decode(text) for name, text in fields.items()}


def restore(client, keys):
    for key, stored in keys.items():
        if isinstance(stored, dict):
            client.hset(key, mapping=as_bytes(stored))
        elif isinstance(stored, list) and isinstance(stored[0][1], dict):
            for id, entry in stored:
                client.xadd(key, as_bytes(entry), base64.b64decode(id))
        elif isinstance(stored, list):
            client.zadd(key, {base64.b64decode(member): score for member, score in stored})
        else:
            client.set(key, base64.b64decode(stored))


def record(folder):
    fixture = {}
    with RedisServer(folder / "redis") as redis, Service(folder, redis.url) as service:
        for name, (resources, spec) in (SPECS | SPECS_IN_TIME | SPECS_WITH_HISTORY).items():
            allocator = Allocator(service.http, name)
            if name in SPECS:
                calls = live_a_little(allocator.create(resources, horizon=2000, **spec))
                allocator.patch(resources={"a": {"extra": 1}})
            elif name in SPECS_WITH_HISTORY:
                calls = live_with_history(allocator.create(resources, horizon=None, **spec))
            else:
                calls = live_in_time(
                    allocator.create(resources, horizon=None, **spec), "night" if name == "season" else "u"
                )
            fixture[name] = {
                "keys": {key.decode(): as_text(stored) for key, stored in redis.dump(name).items()},
                "calls": [(*call, ok(service.http.request(*call[:2], json=call[2]))) for call in calls],
            }
    return fixture


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_text(json.dumps(record(Path(scratch))) + "\n")
