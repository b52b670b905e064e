"""Time: clocks, windows, and resources that reset by a calendar."""

import random
import re
import time
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from allotment import backtest
from service.core import calendar, zones
from storage.keys import keys_of
from tests.support.allocators import ok, option, refused, request
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick
from tests.support.waiting import wait_for

USD = {"usd": 1}
DAILY = {"usd": {"max": 1, "resets": "day"}}


def test_ten_a_day_and_twenty_five_in_all_spends_twenty_five_over_four_days(allocator):
    resources = {"day": {"max": 10, "resets": "day"}, "all": {"max": 25, "resets": "never"}}
    on_its_own_clock(allocator, resources, window={"every": "day"})
    live = [
        request(option(day=1, all=1), time=f"2030-01-0{1 + k // 12}T{k % 12:02}:00:00Z") for k in range(48)
    ]
    decisions = allocator.batch(live)
    assert [sum(bool(each["option"]) for each in decisions[k : k + 12]) for k in (0, 12, 24, 36)] == [
        10,
        10,
        5,
        0,
    ]
    assert [(each["period"], each["blocked_by"]) for each in decisions[11::12]] == [
        (1, ["day"]),
        (2, ["day"]),
        (3, ["all"]),
        (4, ["all"]),
    ]
    assert (allocator.used("all"), allocator.used("day")) == (25, 0)
    spec = {"resources": resources, "window": {"every": "day"}, "horizon": 12}
    found = backtest(spec, live[:12], live, only=["greedy"])
    assert (found["periods"], found["optimum"], found["results"]["greedy"]["objective"]) == (4, 25, 25)


@pytest.mark.parametrize(
    ("resets", "start", "end", "hours"),
    [
        ("day", "2030-03-31T00:00:00+01:00", "2030-04-01T00:00:00+02:00", 23),
        ("day", "2030-10-27T00:00:00+02:00", "2030-10-28T00:00:00+01:00", 25),
        ("hour", "2030-10-27T02:00:00+02:00", "2030-10-27T02:00:00+01:00", 1),
        ("week", "2030-03-25T00:00:00+01:00", "2030-04-01T00:00:00+02:00", 167),
        ("month", "2032-02-01T00:00:00+01:00", "2032-03-01T00:00:00+01:00", 29 * 24),
        ("month", "2030-12-01T00:00:00+01:00", "2031-01-01T00:00:00+01:00", 31 * 24),
    ],
)
@pytest.mark.parametrize("as_window", [False, True])
def test_spans_follow_the_local_calendar(allocator, resets, start, end, hours, as_window):
    resources, spec = (
        (USD, {"window": {"every": resets}}) if as_window else ({"usd": {"max": 1, "resets": resets}}, {})
    )
    on_its_own_clock(allocator, resources, timezone="Europe/Berlin", **spec)
    assert seconds(end) - seconds(start) == hours * 3600
    times = [seconds(start) - 1, seconds(start), seconds(end) - 1]
    assert [ask(allocator, each, use=USD)["reason"] for each in times] == ["chosen", "chosen", "exhausted"]
    status = allocator.status()
    assert status["ledger"]["resources"]["usd"]["resets_at"] == balance(allocator, "usd")["resets_at"] == end
    assert status["window"] == (
        {"start": start, "seconds": hours * 3600, "every": resets} if as_window else None
    )
    last = ask(allocator, end, use=USD)
    assert (last["reason"], last["period"]) == ("chosen", 3 if as_window else 1)


@pytest.mark.parametrize("zone", ["Asia/Kathmandu", "America/Havana", "Australia/Lord_Howe", "Pacific/Apia"])
def test_redis_and_the_workers_agree_with_zoneinfo_on_where_spans_end(allocator, zone):
    kinds = ("minute", "hour", "day", "week", "month")
    on_its_own_clock(allocator, {each: {"max": 1, "resets": each} for each in kinds}, timezone=zone)
    draw, changes = random.Random(0), zones.rules_of(zone).offsets.since
    times = {seconds("2011-01-01T00:00:00Z") + draw.uniform(0, 700 * DAY) for _ in range(40)}
    times |= {at + draw.uniform(-DAY, DAY) for at in changes if 1.3e9 < at < 1.35e9 for _ in range(12)}
    local = [calendar.as_datetime(each, zone).astimezone(ZoneInfo(zone)) for each in sorted(times)]
    spans = {
        "day": [each.date() for each in local],
        "week": [each.date() - timedelta(each.weekday()) for each in local],
        "month": [(each.year, each.month) for each in local],
        **{
            every: [calendar.span_at(every, each, zone) for each in sorted(times)]
            for every in ("minute", "hour")
        },
    }
    decisions = allocator.batch(
        [request(option(**{kind: 1}), time=at) for at in sorted(times) for kind in kinds]
    )
    for place, kind in enumerate(kinds):
        is_new = [span not in spans[kind][:k] for k, span in enumerate(spans[kind])]
        assert [bool(each["option"]) for each in decisions[place :: len(kinds)]] == is_new
        for at in times:
            span = calendar.span_at(kind, at, zone)
            assert calendar.start_of(kind, span, zone) <= at < calendar.start_of(kind, span + 1, zone)


def test_a_time_without_an_offset_is_local(allocator):
    on_its_own_clock(allocator, DAILY, timezone="Asia/Tokyo")
    assert [ask(allocator, at, use=USD)["reason"] for at in ("2030-01-01 23:59", "2030-01-02")] == [
        "chosen"
    ] * 2
    assert allocator.status()["now"] == "2030-01-02T00:00:00+09:00"


def test_a_late_settlement_or_release_goes_to_the_span_that_was_charged(allocator):
    on_its_own_clock(
        allocator, {"day": {"max": 10, "resets": "day"}, "month": {"max": 99, "resets": "month"}}
    )
    for id in "ab":
        ask(allocator, "2030-01-01T23:00:00Z", id, use={"day": 4, "month": 4})
    ask(allocator, "2030-01-02T01:00:00Z", use={"day": 3, "month": 3})
    ok(allocator.post("settle", {"id": "a", "use": {"day": 9, "month": 9}}))
    ok(allocator.post("release", {"id": "b"}))
    assert (allocator.used("day"), allocator.used("month")) == (3, 12)


def test_a_decision_can_be_released_for_as_long_as_its_use_counts(allocator, redis_server):
    on_its_own_clock(allocator, {"all": {"max": 9, "resets": "never"}, **DAILY}, window={"every": "day"})
    for day in (1, 2):
        ask(allocator, f"2030-01-0{day}T12:00:00Z", "same", use={"all": day})
    ask(allocator, "2030-01-02T12:00:00Z", "daily", use=USD)
    tick(allocator, "2030-06-01T00:00:00Z")
    refused(allocator.post("release", {"id": "daily"}), 404, "unknown_decision")
    assert ok(allocator.post("release", {"id": "same"}))["period"] == 2
    assert ok(allocator.post("release", {"id": "same", "period": 1}))["use"] == {"all": 1}
    assert ok(allocator.post("release", {"id": "same"}))["replayed"]
    assert allocator.used("all") == 0
    tick(allocator, "2030-06-03T00:00:00Z")
    keys = keys_of(allocator.name)
    assert (redis_server.client.hlen(keys.lasting), redis_server.client.zcard(keys.agenda)) == (1, 1)


def test_the_retention_ends_that_sooner(allocator):
    on_its_own_clock(allocator, {"all": {"max": 9, "resets": "never"}}, retention_seconds=60)
    for id in "ab":
        ask(allocator, 1000, id, use={"all": 1})
    tick(allocator, 1059)
    ok(allocator.post("release", {"id": "a"}))
    tick(allocator, 1060)
    refused(allocator.post("release", {"id": "b"}), 404, "unknown_decision")
    assert allocator.used("all") == 1


def test_under_the_servers_clock_a_time_resets_and_expires_nothing(allocator):
    allocator.create({"usd": {"max": 1, "resets": "month"}}).unpriced()
    assert ask(allocator, "2001-01-01T00:00:00Z", use=USD, hold_seconds=600)["option"]
    assert ask(allocator, "9999-01-01T00:00:00Z", use=USD)["reason"] == "exhausted"
    assert 0 < seconds(balance(allocator, "usd")["resets_at"]) - time.time() <= 31 * DAY


def test_under_the_servers_clock_a_hold_expires_with_no_call_to_make_it(allocator, replica):
    allocator.create(USD).unpriced()
    held = allocator.decide(option(usd=1), hold_seconds=0.2)
    assert seconds(held["expires_at"]) == pytest.approx(time.time(), abs=30)
    wait_for(lambda: allocator.through(replica.http).used("usd") == 0)


@pytest.mark.parametrize("absurd", ["9999-12-31T00:00:00Z", "2045-01-01T00:00:00Z", 1.9e12, -5, 1e300])
def test_an_absurd_time_is_refused_and_leaves_the_clock_alone(allocator, redis_server, absurd):
    on_its_own_clock(allocator, DAILY)
    ask(allocator, "2030-01-01T12:00:00Z", use=USD)
    before = redis_server.dump(allocator.name)
    assert refused(allocator.post("decide", request(option(usd=1), time=absurd)), 422).startswith("time: ")
    assert redis_server.dump(allocator.name) == before
    assert ask(allocator, "2030-01-02T12:00:00Z", use=USD)["option"]


def test_a_clock_that_ran_ahead_can_be_set_back_without_freeing_anything(allocator):
    on_its_own_clock(allocator, {**DAILY, "each": 1}, window={"every": "day"}, retention_seconds=DAY)
    ask(allocator, "2050-01-01T12:00:00Z", "typo", use={"usd": 1, "each": 1})
    assert allocator.patch(now="2030-01-01T12:00:00Z")["now"] == "2030-01-01T12:00:00Z"
    assert ask(allocator, "2030-01-01T13:00:00Z", use={"usd": 1, "each": 1})["blocked_by"] == ["usd", "each"]
    ok(allocator.post("release", {"id": "typo"}))
    assert allocator.used("usd") == 0
    assert [ask(allocator, f"2030-01-0{day}", use={"usd": 1, "each": 1})["period"] for day in (2, 3)] == [
        2,
        3,
    ]
    assert allocator.ledger()["accepted"] == 1


def test_a_dry_run_sees_the_future_and_leaves_the_present(allocator, redis_server):
    on_its_own_clock(allocator, {**DAILY, "slot": {"max": 1, "resets": "never"}}, window={"every": "day"})
    ask(allocator, "2030-01-01", use={"usd": 1, "slot": 1}, hold_seconds=60)
    before = redis_server.dump(allocator.name)
    (tried,) = allocator.batch([request(option(usd=1, slot=1), time="2030-01-02")], dry_run=True)
    assert (tried["reason"], tried["period"]) == ("chosen", 2)
    assert redis_server.dump(allocator.name) == before


def test_a_batch_that_spans_a_periods_end_can_be_sent_again(allocator):
    on_its_own_clock(allocator, {"usd": 9}, window={"every": "day"})
    live = [request(option(usd=1), id=k, time=seconds("2030-01-01T22:00:00Z") + 3600 * k) for k in range(4)]
    first = allocator.batch(live)
    assert allocator.batch(live) == [each | {"replayed": True} for each in first]
    assert allocator.used("usd") == 2


def rush(seed, start):
    """Most requests come late, and the late ones are worth less. A count says little of the time."""
    draw = random.Random(seed)
    shares = sorted([0, 1, *(draw.random() ** 0.3 for _ in range(398))])
    return [
        request(
            option(value=round(draw.uniform(1, 2) * (3 - 2 * share)), seats=1),
            id=k,
            time=start + share * 90 * DAY,
        )
        for k, share in enumerate(shares)
    ]


@pytest.mark.parametrize("size", [1, 400])
def test_time_gives_progress_alike_in_the_service_and_in_a_backtest(allocator, size):
    spec = {"horizon": 400, "mode": "paced", "seed": 1, "resources": {"seats": 120}}
    samples, live = rush(1, 1e9), rush(2, 2e9)
    allocator.create(**spec).train(samples)
    for first in range(0, len(live), size):
        allocator.batch(live[first : first + size])
    found = backtest(spec, samples, live, only=["paced"])["results"]["paced"]
    assert allocator.ledger()["value"] == found["objective"]
    assert found["ratio"] > 0.97


def test_three_days_of_samples_are_three_past_periods(allocator):
    ok(
        allocator.http.put(
            allocator.path, json={"resources": {"a": 20}, "mode": "paced", "window": {"every": "day"}}
        ),
        201,
    )
    evenings = [
        request(option(value=1 + k % 100, a=1), time=k // 100 * DAY + 64_800 + k % 100 * 60)
        for k in range(300)
    ]
    report = allocator.train(evenings)
    assert (report["horizon"], report["p"]) == (100, 3)
    planned = [ok(allocator.get("resources", progress=at))["resources"][0]["planned"] for at in (0.7, 0.9)]
    assert planned == pytest.approx([0, 20], abs=3)


@pytest.mark.parametrize(
    ("spec", "place"),
    [
        ({"timezone": "Europe/Berln"}, "timezone: .* 'Europe/Berlin'"),
        ({"timezone": "../../etc/passwd"}, "timezone: "),
        ({"window": {"every": "fortnight"}}, "window.every: "),
        ({"window": {"every": "day", "seconds": 5}}, "window: unknown field 'seconds'"),
        ({"clock": "wall"}, "clock: "),
        ({"resources": {"a": {"resets": "decade"}}}, r"resources\['a'\].resets: "),
        ({"resources": {"a": {"max": 1, "extra": 1}}}, r"resources\['a'\].extra: "),
        ({"resources": DAILY, "mode": "strict"}, r"resources\['usd'\].resets: .*'independent' or 'paced'"),
        ({"resources": {"u:*": 1}, "mode": "strict"}, r"resources\['u:\*'\]: .*'independent' or 'paced'"),
        ({"season_days": 7, "mode": "strict"}, "season_days: .*'independent' or 'paced'"),
        ({"season_days": 7, "window": {"every": "day"}}, "window: "),
    ],
)
def test_a_bad_spec_is_refused_with_its_place(allocator, redis_server, spec, place):
    assert re.match(place, refused(allocator.http.put(allocator.path, json={"resources": USD} | spec), 422))
    assert redis_server.keys_of(allocator.name) == []
