"""No stretch of a rolling limit's length holds more than its max."""

import random

import pytest

from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, pages, seconds, tick

START = seconds("2030-01-01T00:00:00Z")
HOUR = 3600
LIMITS = {"calls": {"max": 5, "rolling_seconds": HOUR}, "user:*": {"max": 5, "rolling_seconds": HOUR}}


@pytest.mark.parametrize("name", ["calls", "user:a"])
@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_every_stretch_is_within_the_max_and_no_use_counts_over_a_sixtieth_longer(allocator, name, mode):
    on_its_own_clock(allocator, LIMITS, mode=mode)
    draw, times = random.Random(1), [START]
    for _ in range(300):
        times.append(times[-1] + draw.choice([0, 7.3, 59, 410]))
    taken = []
    for time, decision in zip(
        times, allocator.batch([request(option(**{name: 1}), time=at) for at in times]), strict=True
    ):
        if decision["option"]:
            taken.append(time)
            assert sum(at >= time - HOUR for at in taken) <= 5
        else:
            assert sum(at >= time - HOUR * 61 / 60 for at in taken) >= 5
    assert len(taken) > 40


def test_a_correction_goes_to_the_time_that_was_charged(allocator):
    on_its_own_clock(allocator, LIMITS)
    for id, time in (("early", START), ("late", START + HOUR / 2)):
        ask(allocator, time, id, use={"user:a": 2})
    assert ok(allocator.post("settle", {"id": "early", "use": {"user:a": 4}}))["overage"] == {"user:a": 1}
    assert [balance(allocator, "user:a")[field] for field in ("used", "final", "resets_at")] == [
        6,
        4,
        "2030-01-01T01:01:00Z",
    ]
    tick(allocator, START + HOUR + 60)
    ok(allocator.post("release", {"id": "early"}))
    assert (balance(allocator, "user:a")["used"], allocator.used("user:*")) == (2, 2)


def test_an_idle_members_memory_is_freed(allocator, redis_server):
    on_its_own_clock(allocator, LIMITS, retention_seconds=HOUR)
    for time in (START, START + HOUR / 2):
        allocator.batch(
            [request(option(**{f"user:{k}": 1}), time=time) for k in range(50 if time == START else 9)]
        )
    assert len(pages(allocator, "resources", "resources", family="user", limit=20)) == 50
    tick(allocator, START + HOUR + 60)
    assert allocator.ledger()["resources"]["user:*"] | {"resets_at": None} == {
        "used": 9,
        "remaining": None,
        "members": 9,
        "resets_at": None,
    }
    tick(allocator, START + 3 * HOUR)
    assert allocator.ledger()["resources"]["user:*"]["members"] == 0
    keys = keys_of(allocator.name)
    assert (redis_server.client.hlen(keys.spent_never), redis_server.client.zcard(keys.agenda)) == (1, 1)


def test_idle_members_leave_room_for_new_ones(tmp_path, redis_server):
    with Service(tmp_path, redis_server.url, "--max-members", 1) as small:
        allocator = Allocator(small.http).create(LIMITS, clock="requests", learn=True)
        ask(allocator, START, use={"user:a": 1})
        refused(
            allocator.post("decide", request(option(**{"user:b": 1}), time=START)), 413, "too_many_members"
        )
        assert ask(allocator, START + 2 * HOUR, use={"user:b": 1})["reason"] == "chosen"
        assert small.http.delete(allocator.path).status_code == 204


def test_one_wrong_time_neither_frees_a_rolling_limit_nor_blocks_it_for_years(allocator):
    on_its_own_clock(allocator, LIMITS)
    ask(allocator, START, use={"user:a": 3})
    ask(allocator, START + 731 * DAY, use={"user:a": 1})
    allocator.patch(now=START + 60)
    assert [ask(allocator, START + 60, use={"user:a": 1})["reason"] for _ in range(2)] == [
        "chosen",
        "exhausted",
    ]
    assert ask(allocator, START + 2 * HOUR, use={"user:a": 5})["reason"] == "chosen"
    assert allocator.used("user:*") == 5


def test_a_member_may_roll_over_a_length_of_its_own(allocator):
    on_its_own_clock(allocator, LIMITS | {"user:vip": 9}).patch(
        resources={"user:bot": {"rolling_seconds": DAY}}
    )
    ask(allocator, START, use={"user:vip": 9, "user:bot": 5})
    later = ask(allocator, START + 2 * HOUR, use={"user:vip": 9, "user:bot": 1})
    assert later["blocked_by"] == ["user:bot"]


@pytest.mark.parametrize(
    ("fields", "spec"),
    [
        ({"rolling_seconds": 0}, {}),
        ({"rolling_seconds": "hour"}, {}),
        ({"rolling_seconds": 60, "resets": "day"}, {}),
        ({"rolling_seconds": 60}, {"mode": "strict"}),
    ],
)
def test_a_bad_rolling_limit_is_refused_with_its_place(allocator, fields, spec):
    reply = allocator.http.put(allocator.path, json={"resources": {"a": fields}, **spec})
    assert refused(reply, 422).startswith("resources['a'].rolling_seconds: ")


def test_the_length_of_a_rolling_limit_cannot_be_changed(allocator):
    allocator.create(LIMITS).patch(resources={"calls": {"max": 9, "rolling_seconds": HOUR}})
    reply = allocator.http.patch(allocator.path, json={"resources": {"calls": {"rolling_seconds": 60}}})
    assert "lose the spend" in refused(reply, 422)
