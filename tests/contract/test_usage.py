"""What was spent in each local hour, day and month stays known, exactly, after its budget has reset."""

import random
from collections import Counter
from decimal import Decimal

import pytest

from tests.support.allocators import ok, option, refused, request
from tests.support.history import usage, use_by_day
from tests.support.times import DAY, ask, on_its_own_clock, seconds, tick

NOON = seconds("2030-01-01T12:00:00Z")
NO_REASONS = dict.fromkeys(["chosen", "fallback", "priced_out", "exhausted", "stopped"], 0)


def test_usage_outlives_resets_and_periods(allocator):
    resources = {"daily": {"max": 5, "resets": "day"}, "each": 100, "user:*": {"max": 9, "resets": "hour"}}
    on_its_own_clock(allocator, resources, window={"every": "day"})
    assert usage(allocator) == []
    ask(allocator, NOON, value=0.1, use={"daily": 3, "user:a": 0.1})
    ask(allocator, NOON + 3600, value=0.2, use={"each": 1, "user:b": 0.2})
    ask(allocator, NOON + 3601, use={"daily": 3})
    for day in (2, 31, 32):
        ask(allocator, NOON + day * DAY, use={"daily": 1})

    first, *later = usage(allocator)
    assert first == {
        "start": "2030-01-01T00:00:00Z",
        "reasons": NO_REASONS | {"chosen": 2, "exhausted": 1},
        "value": Decimal("0.3"),
        "use": {"daily": 3, "each": 1, "user:*": Decimal("0.3")},
    }
    assert [span["start"][:10] for span in later] == ["2030-01-03", "2030-02-01", "2030-02-02"]
    assert [span["use"]["daily"] for span in usage(allocator, "month")] == [4, 2]
    assert [span["start"][11:13] for span in usage(allocator, "hour", until="2030-01-02")] == ["12", "13"]


def test_todays_usage_is_there_at_once_by_the_servers_clock(allocator):
    allocator.create({"seats": 10}).unpriced()
    allocator.batch([request(option(seats=2), id=id) for id in "abca"])
    allocator.batch([request(option(seats=2))], dry_run=True)
    assert sum(span["use"]["seats"] for span in ok(allocator.get("usage"))["usage"]) == 6


def test_a_settlement_a_release_and_an_expiry_correct_the_span_of_their_decision(allocator):
    on_its_own_clock(allocator, {"usd": {"max": 100, "resets": "day"}, "other": 9})
    for id in ("settled", "released"):
        ask(allocator, NOON, id, value=10, use={"usd": 8})
    for id in ("expired", "late"):
        ask(allocator, NOON, id, value=10, use={"usd": 8}, hold_seconds=DAY)
    ask(allocator, NOON + DAY - 1, use={"usd": 1})
    ok(allocator.post("settle", {"id": "settled", "use": {"usd": 0.000000001, "other": 2}, "value": -1.5}))
    ok(allocator.post("release", {"id": "released"}))
    allocator.patch(now=NOON + DAY)
    first = usage(allocator)[0]
    assert (first["use"], first["value"]) == ({"usd": Decimal("1e-9"), "other": 2}, Decimal("-1.5"))
    assert first["reasons"]["chosen"] == 4

    ok(allocator.post("settle", {"id": "late", "force": True}))
    assert use_by_day(allocator) == {
        "2030-01-01": {"usd": Decimal("8.000000001"), "other": 2},
        "2030-01-02": {"usd": 1},
    }


def test_an_amendment_counts_only_its_growth_now_and_a_replacement_all_of_it(allocator):
    on_its_own_clock(allocator, {"usd": {"resets": "never"}})
    ask(allocator, NOON, "first", value=8, use={"usd": 8})
    ask(allocator, NOON + DAY, "grown", value=10, use={"usd": 10}, amends="first")
    assert [(span["value"], span["use"]) for span in usage(allocator)] == [(8, {"usd": 8}), (2, {"usd": 2})]
    ok(allocator.post("settle", {"id": "grown", "use": {"usd": 7}}))
    assert list(use_by_day(allocator).values()) == [{"usd": 7}, {}]
    ask(allocator, NOON + 2 * DAY, value=1, use={"usd": 9}, replaces="grown")
    assert [(span["value"], span["use"]) for span in usage(allocator)] == [(0, {}), (0, {}), (1, {"usd": 9})]


def test_a_long_chain_of_amendments_keeps_its_history_and_a_bounded_record(allocator, redis_server):
    names = [f"r{k}" for k in range(50)]
    on_its_own_clock(allocator, {name: {} for name in names})
    ask(allocator, NOON, "0", use=dict.fromkeys(names, 1))
    for k in range(1, 30):
        ask(allocator, NOON + k * 3600, str(k), use=dict.fromkeys(names, k + 1), amends=str(k - 1))
    assert [span["use"] for span in usage(allocator, "hour")] == [dict.fromkeys(names, 1)] * 30
    records = f"allotment:{{{allocator.name}}}:records:1:0"
    assert redis_server.client.hstrlen(records, "28") == redis_server.client.hstrlen(records, "20") > 0


def test_a_declared_member_shows_by_itself_and_in_its_familys_total(allocator):
    resources = {"user:*": {"max": 5, "resets": "day"}, "user:vip": {"max": 50, "resets": "month"}}
    on_its_own_clock(allocator, resources)
    ask(allocator, NOON, use={"user:a": 1, "user:vip": 10})
    assert usage(allocator)[0]["use"] == {"user:*": 11, "user:vip": 10}
    allocator.patch(resources={"user:vip": None, **{f"new{k}": 1 for k in range(20)}})
    ask(allocator, NOON, use={"user:vip": 0, "new0": 1, "new19": 1})
    assert usage(allocator)[0]["use"] == {"user:*": 11, "new0": 1, "new19": 1}


@pytest.mark.parametrize(
    ("zone", "times", "hours", "days"),
    [
        (
            "Asia/Kathmandu",
            ["2030-01-01T18:14:59Z", "2030-01-01T18:15:00Z"],
            ["2030-01-01T23:00:00+05:45", "2030-01-02T00:00:00+05:45"],
            ["2030-01-01T00:00:00+05:45", "2030-01-02T00:00:00+05:45"],
        ),
        (
            "Europe/Berlin",
            ["2030-10-27T00:30:00Z", "2030-10-27T01:30:00Z"],
            ["2030-10-27T02:00:00+02:00", "2030-10-27T02:00:00+01:00"],
            ["2030-10-27T00:00:00+02:00"],
        ),
    ],
)
def test_spans_are_local(allocator, zone, times, hours, days):
    on_its_own_clock(allocator, {"usd": {}}, timezone=zone)
    allocator.batch([request(option(usd=1), time=time) for time in times])
    assert [span["start"] for span in usage(allocator, "hour")] == hours
    assert [span["start"] for span in usage(allocator)] == days
    assert len(usage(allocator, "hour", **{"from": hours[1]})) == 1
    assert ok(allocator.http.get(f"{allocator.path}/usage?every=hour&until={hours[1]}"))["usage"][0]["use"]


def test_a_range_takes_every_span_that_it_overlaps(allocator):
    on_its_own_clock(allocator, {"usd": {}})
    allocator.batch([request(option(usd=day + 1), time=NOON + day * DAY) for day in range(4)])

    def amounts(since="", until=""):
        return [span["use"]["usd"] for span in usage(allocator, **{"from": since, "until": until})]

    assert amounts("2030-01-02", "2030-01-04") == [2, 3]
    assert amounts("2030-01-02T23:00", "2030-01-04T00:00:01") == [2, 3, 4]
    assert amounts(since=int(NOON + 3 * DAY)) == [4]
    assert amounts(until="2030-01-01") == amounts("9999-12-31") == []
    assert amounts("0001-01-01", "9999-12-31") == [1, 2, 3, 4]
    for bad in ("20300101", "last Tuesday", "2030-02-30"):
        assert refused(allocator.get("usage", until=bad), 422).startswith("until: ")
    assert "before" in refused(allocator.get("usage", **{"from": "2030-01-02", "until": "2030-01-01"}), 422)
    assert "every" in refused(allocator.get("usage", every="week"), 422)


def test_the_oldest_hours_go_first_and_their_days_still_take_corrections(allocator):
    on_its_own_clock(allocator, {"usd": {"resets": "never"}})
    allocator.batch([request(option(usd=1), id=str(k), time=NOON + k * 3600) for k in range(1100)])
    ok(allocator.post("settle", {"id": "0", "use": {"usd": 5}}))
    hours = usage(allocator, "hour")
    assert [seconds(span["start"]) for span in hours] == [NOON + k * 3600 for k in range(100, 1100)]
    assert usage(allocator)[0]["use"] == {"usd": 16}
    assert sum(span["use"]["usd"] for span in usage(allocator, "month")) == 1104


def test_a_use_leaves_the_other_resources_usage_alone_also_as_more_are_declared(allocator):
    on_its_own_clock(allocator, {"r0": 1000})
    draw, names, told = random.Random(1), ["r0"], Counter()
    for step in range(1, 45):
        names.append(f"r{step}")
        ok(allocator.http.patch(allocator.path, json={"resources": {names[-1]: 1000}}))
        use = {name: draw.randint(1, 9) / 4 for name in draw.sample(names, 2)}
        ask(allocator, NOON + 200 * step, use=use)
        told.update(use)
    assert [span["use"] for span in usage(allocator)] == [told]


def test_usage_is_exact_at_every_step_while_charges_wait_within_a_bound(allocator, redis_server):
    names, key = [f"r{k}" for k in range(40)], f"allotment:{{{allocator.name}}}:usage"
    on_its_own_clock(allocator, {name: {} for name in names} | {"user:*": {"max": 99, "resets": "day"}})
    draw, told, waiting = random.Random(1), Counter(), []
    for step in range(80):
        name = draw.choice(names)
        ask(allocator, NOON + 15 * step, str(step), use={name: 2, f"user:{step}": 1})
        told.update({name: 2, "user:*": 1})
        if step % 3 == 0:
            ok(allocator.post("settle", {"id": str(step), "use": {name: 0.5}}))
            told.subtract({name: 1.5, "user:*": 1})
        assert [span["use"] for span in usage(allocator)] == [+told]
        waiting.append(sum(field.startswith(b"L") for field in redis_server.client.hkeys(key)))
    assert 10 < max(waiting) < 30
    assert min(waiting[20:55]) <= 1


def test_many_resources_keep_fewer_spans_within_a_bound_in_bytes(allocator, redis_server):
    on_its_own_clock(allocator, {f"r{k}": {} for k in range(20_000)})
    use = {f"r{k}": 1 for k in range(0, 20_000, 16)}
    allocator.batch([request(option(**use), time=NOON + k * 3600) for k in range(40)])
    hours = usage(allocator, "hour")
    assert [span["use"] for span in hours] == [use] * 33
    taken = redis_server.client.memory_usage(f"allotment:{{{allocator.name}}}:usage", samples=0)
    assert taken / (len(hours) + len(usage(allocator)) + 2) * len(hours) < 2**24


def test_a_clock_that_leaps_and_is_set_back_loses_no_history(allocator):
    on_its_own_clock(allocator, {"usd": {}})
    ask(allocator, NOON, use={"usd": 1})
    tick(allocator, NOON + 1000 * DAY)
    allocator.patch(now=NOON + 5)
    ask(allocator, NOON + 6, use={"usd": 2})
    assert list(use_by_day(allocator).values()) == [{"usd": 3}, {}]


def test_the_largest_values_leave_usage_readable(allocator):
    on_its_own_clock(allocator, {"usd": {}})
    allocator.batch([request(option(value=1e100, usd=1e15), time=NOON, id=str(k)) for k in range(3)])
    ok(allocator.post("settle/batch", {"settlements": [{"id": k, "value": 1.7e308} for k in "01"]}))
    assert usage(allocator)[0]["use"] == {"usd": 3 * 10**15}
