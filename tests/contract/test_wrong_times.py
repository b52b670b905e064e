"""A clock that is wrong, whether requests set it or Redis, and time zones whose rules differ."""

import struct
from datetime import datetime
from importlib.resources import files
from itertools import pairwise

import msgspec
import pytest

from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick

NOW = seconds("2030-03-11T12:00:00Z")
TWO_YEARS_ON = NOW + 731 * DAY
NIGHT = {"night:2030-03-14": 1}


def hotel(allocator, **spec):
    allocator.create({"night:*": 2}, None, clock="requests", season_days=7, **spec)
    allocator.train([request(option(), time=NOW - DAY * (7 - k)) for k in range(7)])
    return allocator


@pytest.mark.parametrize("wrong", [TWO_YEARS_ON, NOW + 31 * DAY])
@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_one_wrong_time_forgets_no_booking(allocator, wrong, mode):
    hotel(allocator, mode=mode)
    sold = ask(allocator, NOW, "sold", use=NIGHT)
    ask(allocator, NOW, "held", use=NIGHT, hold_seconds=3600)
    for _ in range(2):  # a retry is no second witness
        ask(allocator, wrong, "typo", use=NIGHT)
    allocator.status()
    allocator.patch(now=NOW + 60)
    assert ask(allocator, NOW + 60, use=NIGHT)["reason"] == "exhausted"
    assert ask(allocator, NOW, "sold", use=NIGHT) == sold | {"replayed": True}
    ok(allocator.post("settle", {"id": "held"}))
    ok(allocator.post("release", {"id": "sold"}))
    assert balance(allocator, "night:2030-03-14")["used"] == 1


def test_requests_that_lag_a_wrong_time_are_served_as_before_and_warned_of(allocator):
    hotel(allocator)
    sold = ask(allocator, NOW, "sold", use=NIGHT)
    tick(allocator, TWO_YEARS_ON)
    assert not any("lag" in warning for warning in allocator.status()["warnings"])
    decisions = allocator.batch([request(option(**NIGHT), time=NOW + k) for k in (1, 2)])
    assert [each["reason"] for each in decisions] == ["chosen", "exhausted"]
    assert ask(allocator, NOW, "sold", use=NIGHT) == sold | {"replayed": True}
    assert any(
        "lag the clock" in warning and "PATCH `now`" in warning for warning in allocator.status()["warnings"]
    )
    assert not any("lag" in warning for warning in allocator.patch(now=NOW + 2)["warnings"])


@pytest.mark.parametrize("account", ["each", "day", "month", "user:a", "seat:1"])
@pytest.mark.parametrize("by_patch", [False, True])
def test_one_wrong_time_lets_no_budget_be_spent_twice(allocator, account, by_patch):
    resources = {"each": 3, "day": {"max": 3, "resets": "day"}, "month": {"max": 3, "resets": "month"}}
    resources |= {"user:*": {"max": 3, "resets": "day"}, "seat:*": 3}
    on_its_own_clock(allocator, resources, window={"every": "day"}, retention_seconds=3600)
    first = ask(allocator, NOW, "first", use={account: 2})
    allocator.patch(now=TWO_YEARS_ON) if by_patch else tick(allocator, TWO_YEARS_ON)
    assert [ask(allocator, NOW + 1, use={account: 1})["reason"] for _ in range(2)] == ["chosen", "exhausted"]
    allocator.patch(now=NOW + 2)
    assert [balance(allocator, account)[field] for field in ("used", "remaining")] == [3, 0]
    assert ask(allocator, NOW + 2, "first", use={account: 2}) == first | {"replayed": True}
    ok(allocator.post("release", {"id": "first"}))
    assert balance(allocator, account)["used"] == 1
    assert ask(allocator, NOW + 31 * DAY, use={account: 3})["reason"] == "chosen"


def test_members_from_before_a_wrong_time_are_listed_again(allocator):
    on_its_own_clock(allocator, {"user:*": {"max": 3, "resets": "day"}})
    ask(allocator, NOW, use={"user:a": 1})
    ask(allocator, TWO_YEARS_ON, use={"user:b": 1})
    allocator.patch(now=NOW)
    listed = ok(allocator.get("resources", family="user"))["resources"]
    assert sorted(each["name"] for each in listed) == ["user:a", "user:b"]


def test_a_log_with_a_long_gap_replays_and_then_frees_what_came_before(allocator, redis_server):
    resources = {"day": {"max": 1, "resets": "day"}, "slot": {"max": 1, "resets": "never"}}
    on_its_own_clock(allocator, resources)
    use = {"day": 1, "slot": 1}
    times = [NOW, NOW + 1, TWO_YEARS_ON, TWO_YEARS_ON + 1, TWO_YEARS_ON + DAY]
    decisions = allocator.batch([request(option(**use), time=time, hold_seconds=60) for time in times])
    assert [bool(each["option"]) for each in decisions] == [True, False, True, False, True]
    assert redis_server.client.hlen(keys_of(allocator.name).lasting) == 3


def test_a_date_that_was_forgotten_is_not_sold_again_when_the_clock_goes_back(allocator):
    hotel(allocator)
    ask(allocator, NOW, use={"night:2030-03-14": 2})
    for later in (0, 1):
        tick(allocator, TWO_YEARS_ON + later)
    allocator.patch(now=NOW)
    assert ask(allocator, NOW, use=NIGHT)["reason"] == "exhausted"
    assert ask(allocator, NOW, use={"night:2030-03-15": 1})["reason"] == "chosen"


@pytest.mark.parametrize(("amount", "status"), [(2, 409), (1, 200)])
@pytest.mark.parametrize("place", [0, 1])
def test_a_conflict_or_a_replay_leaves_the_clock_alone(allocator, amount, status, place):
    on_its_own_clock(allocator, {"day": {"max": 9, "resets": "day"}})
    ask(allocator, NOW, "taken", use={"day": 1})
    again = request(option(day=amount), id="taken", time=NOW + (60 if place else DAY))
    slot = allocator.batch([request(time=NOW), again][1 - place :])[-1]
    assert slot.get("error", {"status": 200})["status"] == status
    assert (seconds(allocator.status()["now"]), allocator.used("day")) == (NOW, 1)


def test_a_redis_clock_that_ran_ahead_is_warned_of_and_can_be_cured(allocator, redis_server):
    allocator.create({"day": {"max": 2, "resets": "month"}}).unpriced().decide(option(day=1))
    now = datetime.now().astimezone().isoformat()
    refused(allocator.http.patch(allocator.path, json={"now": now}), 422)
    meta = keys_of(allocator.name).meta
    clock = msgspec.msgpack.decode(redis_server.client.hget(meta, "clock"))
    month = max(clock["spans"])
    present = clock["spans"][month]["number"]
    clock["spans"][month]["number"] += 24  # as a call would have left it two years on
    redis_server.client.hset(meta, "clock", msgspec.msgpack.encode(clock))
    (warning,) = allocator.status()["warnings"]
    assert "Redis's clock was ahead" in warning
    assert (allocator.patch(now=now)["warnings"], allocator.used("day")) == ([], 1)
    assert (
        msgspec.msgpack.decode(redis_server.client.hget(meta, "clock"))["spans"][month]["number"] == present
    )


@pytest.mark.parametrize(
    "starts",
    [
        ["2030-10-06T01:00:00+10:30", "2030-10-06T02:30:00+11:00", "2030-10-06T03:00:00+11:00"],
        ["2030-04-07T01:00:00+11:00", "2030-04-07T01:30:00+10:30", "2030-04-07T02:00:00+10:30"],
    ],
)
def test_each_hour_on_the_clock_is_a_span_where_clocks_change_by_half_an_hour(allocator, starts):
    resources = {"hour": {"max": 1, "resets": "hour"}}
    on_its_own_clock(allocator, resources, timezone="Australia/Lord_Howe", window={"every": "hour"})
    for period, (start, end) in enumerate(pairwise(starts), 1):
        first, last = (ask(allocator, time, use={"hour": 1}) for time in (start, seconds(end) - 1))
        assert (first["reason"], first["period"], last["reason"]) == ("chosen", period, "exhausted")
        assert balance(allocator, "hour")["resets_at"] == end


def test_a_workers_newer_rules_replace_the_stored_ones(allocator, replica, redis_server):
    on_its_own_clock(allocator, {"day": {"max": 1, "resets": "day"}}, timezone="Europe/Berlin")
    meta = keys_of(allocator.name).meta
    newest = redis_server.client.hmget(meta, "zone_version", "offsets")
    redis_server.client.hset(meta, mapping={"zone_version": "1999a", "offsets": newest[1][:12]})
    allocator.through(replica.http).status()
    assert redis_server.client.hmget(meta, "zone_version", "offsets") == newest


def test_an_older_worker_takes_the_newer_rules_and_leaves_them_stored(allocator, redis_server, tmp_path):
    on_its_own_clock(allocator, {"day": {"max": 1, "resets": "day"}}, timezone="Europe/Berlin")
    meta, newer = keys_of(allocator.name).meta, [b"2999a", struct.pack("<di", 0, 5 * 3600)]
    redis_server.client.hset(meta, mapping=dict(zip(["zone_version", "offsets"], newer, strict=True)))
    with Service(tmp_path, redis_server.url) as older:
        through = Allocator(older.http, allocator.name)
        tick(through, "2030-01-01T12:00:00")
        assert balance(through, "day")["resets_at"] == "2030-01-02T00:00:00+05:00"
    assert redis_server.client.hmget(meta, "zone_version", "offsets") == newer


@pytest.mark.parametrize(("version", "offset"), [("1999a", "+01:00"), ("2999a", "+09:00")])
def test_the_newer_of_the_systems_rules_and_the_packaged_ones_wins(tmp_path, redis_server, version, offset):
    system = tmp_path / "zoneinfo"
    (system / "Europe").mkdir(parents=True)
    (system / "tzdata.zi").write_text(f"# version {version}\n")
    (system / "Europe/Berlin").write_bytes(files("tzdata.zoneinfo").joinpath("Asia/Tokyo").read_bytes())
    with Service(tmp_path, redis_server.url, env={"PYTHONTZPATH": str(system)}) as service:
        allocator = Allocator(service.http).create({"a": 1}, clock="requests", timezone="Europe/Berlin")
        assert allocator.patch(now="2030-01-01T12:00:00")["now"] == f"2030-01-01T12:00:00{offset}"
        assert service.http.delete(allocator.path).status_code == 204
