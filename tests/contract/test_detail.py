"""`detail=true`: what is left, when to try again, and the price to quote."""

import json

import pytest

from tests.support.allocators import ok, option, request
from tests.support.times import DAY, ask, on_its_own_clock, seconds

NOON = seconds("2030-01-30T12:00:00Z")
RESOURCES = {
    "each": 5,
    "free": {},
    "day": {"max": 5, "resets": "day"},
    "month": {"max": 5, "resets": "month"},
    "ever": {"max": 5, "resets": "never"},
    "user:*": {"max": 5, "rolling_seconds": 3600},
}


def detailed(allocator, *options, **fields):
    return ok(allocator.post("decide", request(*options, **fields), params={"detail": True}))


def test_each_request_of_a_batch_or_a_stream_gets_the_balances_after_itself(allocator):
    on_its_own_clock(allocator, RESOURCES)
    asked = [request(option(day=2, free=1), option("other", 0.001, **{"user:a": 1}), time=NOON)] * 2
    streamed = allocator.post("decide/stream", content=json.dumps(asked[0]), params={"detail": True}).json()
    decisions = [*allocator.batch(asked, detail=True, dry_run=True), streamed]
    assert [each["balances"]["day"]["remaining"] for each in decisions] == [1, 1, 3]
    assert decisions[1]["balances"] == {
        "day": {"max": 5, "remaining": 1, "resets_at": "2030-01-31T00:00:00Z"},
        "free": {"max": None, "remaining": None, "resets_at": None},
        "user:a": {"max": 5, "remaining": 4, "resets_at": "2030-01-30T13:01:00Z"},
    }
    assert "balances" not in allocator.decide(option(day=1))
    assert detailed(allocator)["balances"] == {}


@pytest.mark.parametrize(
    ("offered", "wait"),
    [
        ([{"day": 1}], DAY / 2 - 600),
        ([{"day": 1, "month": 1}], 1.5 * DAY - 600),
        ([{"month": 1}, {"day": 1}], DAY / 2 - 600),
        ([{"user:a": 2}], 3060),
        ([{"user:a": 3}], 3660),
        ([{"user:a": 6}], None),
        ([{"day": 6}], None),
        ([{"ever": 1}], None),
        ([{"each": 1}], None),
    ],
)
def test_a_refused_caller_who_waits_as_told_gets_in_and_no_sooner(allocator, offered, wait):
    on_its_own_clock(allocator, RESOURCES)
    ask(allocator, NOON, use={"each": 5, "day": 5, "month": 5, "ever": 5, "user:a": 2})
    ask(allocator, NOON + 600, use={"user:a": 3})
    options = [option(k, **use) for k, use in enumerate(offered)]
    assert detailed(allocator, *options, time=NOON + 600)["retry_after_seconds"] == wait
    for later, reason in ((wait - 0.01, "exhausted"), (wait, "chosen")) if wait else ():
        told = allocator.decide(*options, time=NOON + 600 + later)["reason"]
        assert told.replace("fallback", "chosen") == reason


def test_a_top_up_that_ends_first_is_not_counted_on(allocator):
    on_its_own_clock(allocator, RESOURCES)
    ask(allocator, NOON, use={"month": 5})
    allocator.patch(resources={"day": {"extra": 5}})
    told = detailed(allocator, option(month=1, day=8))
    assert (told["balances"]["day"]["remaining"], told["retry_after_seconds"]) == (10, None)


def test_a_replay_has_the_present_balances(allocator):
    allocator.create({"seats": 5}).unpriced()
    first = detailed(allocator, option(seats=1), id="a")
    allocator.decide(option(seats=2))
    again = detailed(allocator, option(seats=1), id="a")
    assert (first["retry_after_seconds"], again["replayed"], again["balances"]["seats"]["remaining"]) == (
        None,
        True,
        2,
    )


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_the_least_value_is_where_a_request_becomes_worthwhile(allocator, mode):
    allocator.create({"seats": 100}, horizon=400, mode=mode)
    allocator.train([request(option(value=1 + k % 100, seats=1)) for k in range(400)])

    def tried(value, **fields):
        return allocator.batch(
            [request(option(value=value, seats=2), id="x", **fields)], dry_run=True, detail=True
        )[0]

    least = tried(1)["least_value"]
    assert 120 < least < 180
    assert [tried(least * share)["reason"] for share in (0.9, 1.1)] == ["priced_out", "chosen"]
    allocator.decide(option(value=10, seats=1), id="owned", force=True)
    assert tried(1, amends="owned")["least_value"] == pytest.approx(10 + least / 2, rel=0.05)
