"""Calendars that count from a day of their own, and members that become ordinary again."""

import random
from itertools import pairwise

import pytest

from service.core import calendar
from tests.support.allocators import ok, option, refused, request
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick

NOW = seconds("2030-03-11T12:00:00Z")


@pytest.mark.parametrize(
    ("every", "start", "beginnings"),
    [
        (
            "month",
            "2030-01-31",
            [
                "2030-01-31T00:00:00+01:00",
                "2030-02-28T00:00:00+01:00",
                "2030-03-31T00:00:00+01:00",
                "2030-04-30T00:00:00+02:00",
            ],
        ),
        (
            "year",
            "2032-02-29",
            ["2031-02-28T00:00:00+01:00", "2032-02-29T00:00:00+01:00", "2033-02-28T00:00:00+01:00"],
        ),
        (
            "year",
            None,
            ["2030-01-01T00:00:00+01:00", "2031-01-01T00:00:00+01:00", "2032-01-01T00:00:00+01:00"],
        ),
        ("week", "2029-01-03T09:00", ["2030-03-27T09:00:00+01:00", "2030-04-03T09:00:00+02:00"]),
        (
            "day",
            "2030-01-01T01:30:00Z",
            ["2030-03-30T02:30:00+01:00", "2030-03-31T03:30:00+02:00", "2030-04-01T02:30:00+02:00"],
        ),
        ("hour", "2030-01-01T00:20", ["2030-10-27T02:20:00+02:00", "2030-10-27T02:20:00+01:00"]),
    ],
)
@pytest.mark.parametrize("whose", ["usd", "user:a", "window"])
def test_a_calendar_renews_at_the_local_time_of_its_start(allocator, every, start, beginnings, whose):
    own = {"max": 1, "resets": every, "start": start}
    window = {"every": every, "start": start} if whose == "window" else None
    on_its_own_clock(
        allocator, {"usd": own, "user:*": own, "window": 1}, timezone="Europe/Berlin", window=window
    )
    for began, ends in pairwise(beginnings):
        assert [ask(allocator, at, use={whose: 1})["reason"] for at in (began, seconds(ends) - 1)] == [
            "chosen",
            "exhausted",
        ]
        assert balance(allocator, whose)["resets_at"] == ends


@pytest.mark.parametrize("zone", ["America/Havana", "Australia/Lord_Howe"])
def test_redis_and_the_workers_agree_on_spans_that_count_from_a_start(allocator, zone):
    kinds, start = ("minute", "hour", "day", "week", "month", "year"), "2029-12-30T00:30:15"
    on_its_own_clock(
        allocator, {each: {"max": 1, "resets": each, "start": start} for each in kinds}, timezone=zone
    )
    draw, local = random.Random(0), seconds(start + "Z")
    times = sorted(NOW + draw.uniform(0, 700 * DAY) for _ in range(12))
    times += [
        calendar.start_of(kind, calendar.span_at(kind, at, zone, local) + 1, zone, local) - early
        for kind in kinds
        for at in times
        for early in (0, 1)
    ]
    decisions = allocator.batch(
        [request(option(**{kind: 1}), time=at) for at in sorted(times) for kind in kinds]
    )
    for place, kind in enumerate(kinds):
        spans = [calendar.span_at(kind, at, zone, local) for at in sorted(times)]
        assert [bool(each["option"]) for each in decisions[place :: len(kinds)]] == [
            span not in spans[:k] for k, span in enumerate(spans)
        ]


@pytest.mark.parametrize("moved", ["user:a", "user:*"])
def test_moving_a_start_begins_a_fresh_span_once(allocator, moved):
    on_its_own_clock(allocator, {"user:*": {"max": 5, "resets": "month"}})
    ask(allocator, NOW, "before", use={"user:a": 5, "user:b": 5})
    for start in ("2030-03-11", "2030-02-11", "2030-03-11"):  # all three end on the same day
        allocator.patch(resources={moved: {"start": start}})
        assert (
            ask(allocator, NOW, start + str(allocator.ledger()["requests"]), use={"user:a": 4})["reason"]
            == "chosen"
        )
    status = allocator.patch(resources={moved: {"start": "2030-03-11"}})
    assert status["resources"][moved] == {"max": 5, "resets": "month", "start": "2030-03-11T00:00:00Z"}
    ok(allocator.post("release", {"id": "2030-03-111"}))
    ok(allocator.post("settle", {"id": "before", "use": {"user:a": 9, "user:b": 5}}))
    assert [balance(allocator, "user:a")[field] for field in ("used", "resets_at")] == [
        4,
        "2030-04-11T00:00:00Z",
    ]
    assert balance(allocator, "user:b")["used"] == (5 if moved == "user:a" else 0)


@pytest.mark.parametrize("resets", ["period", "day"])
@pytest.mark.parametrize("by_patch", [False, True])
def test_a_member_that_is_ordinary_again_keeps_what_it_has_used(allocator, resets, by_patch):
    on_its_own_clock(
        allocator, {"user:*": {"max": 5, "resets": resets}} | ({} if by_patch else {"user:vip": 50})
    )
    allocator.patch(resources={"user:vip": 50})
    ask(allocator, NOW, "large", use={"user:vip": 20})
    for _ in range(2):
        status = allocator.patch(resources={"user:vip": None, "user:other": None})
        assert list(status["resources"]) == list(status["ledger"]["resources"]) == ["user:*"]
    assert [balance(allocator, "user:vip")[field] for field in ("max", "used", "remaining")] == [5, 20, 0]
    ok(allocator.post("release", {"id": "large"}))
    allocator.patch(resources={"user:*": 7})
    assert [ask(allocator, NOW, use={"user:vip": amount})["reason"] for amount in (8, 7)] == [
        "exhausted",
        "chosen",
    ]
    assert allocator.patch(resources={"user:vip": 50})["ledger"]["resources"]["user:vip"]["remaining"] == 43


@pytest.mark.parametrize(
    "own", [{"start": "2030-03-10"}, {"resets": "never"}, {"resets": "period"}, {"rolling_seconds": 1e7}]
)
def test_a_member_with_a_calendar_of_its_own_takes_its_use_and_credit_back_to_the_family(allocator, own):
    on_its_own_clock(allocator, {"user:*": {"max": 5, "resets": "month"}}).patch(
        resources={"user:vip": {"max": 50} | own}
    )
    ask(allocator, NOW, use={"user:vip": 4})
    ok(allocator.post("credits", {"id": "paid", "resource": "user:vip", "amount": 2}))
    for _ in range(2):
        allocator.patch(resources={"user:vip": None})
    assert (balance(allocator, "user:vip")["remaining"], allocator.used("user:*")) == (3, 4)
    tick(allocator, "2030-04-01")
    assert balance(allocator, "user:vip")["remaining"] == 5


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"month": {"start": "the 17th"}}, "resources['month'].start: "),
        ({"month": {"start": "2030-02-30"}}, "resources['month'].start: "),
        ({"month": {"start": 17}}, "resources['month'].start: "),
        ({"each": {"start": "2030-01-17"}}, "resources['each'].start: "),
        ({"month": None}, "resources['month']: "),
    ],
)
def test_a_bad_change_names_its_field(allocator, change, place):
    allocator.create({"month": {"resets": "month"}, "each": 1})
    assert refused(allocator.http.patch(allocator.path, json={"resources": change}), 422).startswith(place)
