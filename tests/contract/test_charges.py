"""One rule for every charge: what undoes or corrects it goes to the accounts and spans that it went to."""

import pytest

from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick

MIDNIGHT = seconds("2030-01-02T00:00:00Z")
SEATS = {"seats": {"max": 10, "resets": "never"}}


@pytest.mark.parametrize("daily", ["day", "user:a"])
@pytest.mark.parametrize("is_settled_late", [False, True])
def test_a_settlement_onto_another_budget_goes_to_the_day_of_its_decision(allocator, daily, is_settled_late):
    resources = {"month": 99, "day": {"max": 10, "resets": "day"}, "user:*": {"max": 10, "resets": "day"}}
    on_its_own_clock(allocator, resources)
    ask(allocator, MIDNIGHT - 60, "call", use={"month": 1})
    tick(allocator, MIDNIGHT - 1 + 2 * is_settled_late)
    ok(allocator.post("settle", {"id": "call", "use": {"month": 1, daily: 8}}))
    assert balance(allocator, daily)["used"] == (0 if is_settled_late else 8)
    tick(allocator, MIDNIGHT + 2)
    ok(allocator.post("release", {"id": "call"}))
    assert (balance(allocator, daily)["used"], allocator.used("month")) == (0, 0)
    decisions = allocator.batch([request(option(**{daily: 1}))] * 18)
    assert sum(bool(each["option"]) for each in decisions) == 10


@pytest.mark.parametrize("fields", [{}, {"replaces": "first"}, {"hold_seconds": 600}, {"force": True}])
def test_a_retry_across_midnight_is_not_charged_twice(allocator, fields):
    on_its_own_clock(allocator, SEATS, window={"every": "day"})
    ask(allocator, MIDNIGHT - 9, "first", use={"seats": 0})
    made = ask(allocator, MIDNIGHT - 1, "order", use={"seats": 4}, **fields)
    tick(allocator, MIDNIGHT)
    assert ask(allocator, MIDNIGHT + 1, "order", use={"seats": 4}, **fields) == made | {"replayed": True}
    assert allocator.used("seats") == 4


@pytest.mark.parametrize(
    ("resource", "seconds_later", "amount"), [("seats", 301, 4), ("seats", 2, 3), ("each", 2, 4)]
)
def test_an_id_is_new_in_a_new_period_if_it_is_late_or_differs_or_no_longer_counts(
    allocator, resource, seconds_later, amount
):
    on_its_own_clock(allocator, SEATS | {"each": 10}, window={"every": "day"})
    ask(allocator, MIDNIGHT - 1, "order", use={resource: 4})
    again = ask(allocator, MIDNIGHT - 1 + seconds_later, "order", use={resource: amount})
    assert (again["period"], again["replayed"]) == (2, False)
    assert allocator.used(resource) == amount + 4 * (resource == "seats")


@pytest.mark.parametrize("fields", [{}, {"hold_seconds": 30}])
def test_a_decision_on_a_budget_of_a_minute_goes_within_minutes(allocator, redis_server, fields):
    on_its_own_clock(allocator, {"calls": {"max": 99, "resets": "minute"}}, window={"every": "hour"})
    allocator.batch([request(option(calls=1), id=k, time=MIDNIGHT, **fields) for k in range(20)])
    for hours in (1, 2, 3):
        tick(allocator, MIDNIGHT + 3600 * hours)
    refused(allocator.get("decisions/7"), 404, "unknown_decision")
    keys = keys_of(allocator.name)
    assert (redis_server.client.hlen(keys.lasting), redis_server.client.zcard(keys.agenda)) == (1, 1)


def test_an_id_that_is_reused_for_ever_costs_the_same_each_time(allocator, redis_server):
    on_its_own_clock(allocator, {"seats": {"resets": "never"}}, window={"every": "day"})
    allocator.batch([request(option(seats=1), id="daily", time=MIDNIGHT + DAY * k) for k in range(40)])
    assert max(map(len, redis_server.client.hvals(keys_of(allocator.name).lasting))) < 200
    assert ok(allocator.post("release", {"id": "daily"}))["period"] == 40
    assert not ok(allocator.post("release", {"id": "daily", "period": 7}))["replayed"]
    for day in (41, 43, 45):
        tick(allocator, MIDNIGHT + DAY * day)
    assert ok(allocator.post("release", {"id": "daily"}))["period"] == 39
    assert allocator.used("seats") == 37


@pytest.mark.parametrize("resets", ["period", "never"])
@pytest.mark.parametrize("ending", ["release", "settle"])
@pytest.mark.parametrize("start", [MIDNIGHT, MIDNIGHT + 600])  # records take turns at two keys
def test_an_id_that_is_reused_after_its_retention_is_a_new_decision(allocator, resets, ending, start):
    on_its_own_clock(allocator, {"seats": {"max": 10, "resets": resets}}, retention_seconds=600)
    ask(allocator, start + 590, "again", use={"seats": 1})
    ok(allocator.post(ending, {"id": "again"}))
    ask(allocator, start + 1195, "again", use={"seats": 3})
    assert ok(allocator.get("decisions/again")).keys().isdisjoint({"released", "settlement"})
    released = ok(allocator.post("release", {"id": "again"}))
    assert (released["use"], released["replayed"]) == ({"seats": 3}, False)
    assert allocator.used("seats") == (ending == "settle")


def test_no_call_takes_a_family_past_its_limit_of_members(tmp_path, redis_server):
    many = {f"user:{k}": 1 for k in range(4)}
    with Service(tmp_path, redis_server.url, "--max-members", 3) as small:
        allocator = Allocator(small.http).create({"user:*": 5}).unpriced()
        allocator.decide(option(**{"user:a": 1}), id="first")
        before = redis_server.dump(allocator.name)
        for reply in (
            allocator.post("decide", request(option(**many))),
            allocator.post("decide", request(option(**many), force=True)),
            allocator.post("decide", request(option(**many), replaces="first")),
            allocator.post("settle", {"id": "first", "use": many}),
            small.http.patch(allocator.path, json={"resources": {name: {"extra": 1} for name in many}}),
        ):
            refused(reply, 413, "too_many_members")
        assert redis_server.dump(allocator.name) == before
        ok(allocator.post("settle", {"id": "first", "use": dict(list(many.items())[:3])}))
        assert allocator.ledger()["resources"]["user:*"]["members"] == 3
        assert small.http.delete(allocator.path).status_code == 204
