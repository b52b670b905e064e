"""Families of resources, and top-ups."""

import pytest

from allotment import Client
from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, pages, tick

COUPONS = {"user:*": {"max": 1, "resets": "never"}, "all": 100}


def coupon(user, **fields):
    return request(option(all=1, **{f"user:{user}": 1}), **fields)


def test_each_customer_gets_one_coupon(allocator):
    allocator.create(COUPONS | {"user:vip": {"max": 2, "resets": "never"}}).train(
        [coupon(k) for k in range(9)]
    )
    decisions = allocator.batch([coupon(user) for user in ("ann", "bob", "ann", "vip", "vip", "vip")])
    assert [each["blocked_by"] for each in decisions] == [[], [], ["user:ann"], [], [], ["user:vip"]]
    assert allocator.ledger()["resources"] == {
        "user:*": {"used": 2, "remaining": None, "members": 2, "resets_at": None},
        "all": {"used": 4, "remaining": 96},
        "user:vip": {"used": 2, "remaining": 0, "resets_at": None},
    }
    assert [balance(allocator, f"user:{user}")["remaining"] for user in ("ann", "new")] == [0, 1]
    refused(allocator.get("resources/other:ann"), 404, "unknown_resource")
    assert "member" in refused(allocator.post("decide", coupon("*")), 422, "unknown_resource")
    assert "user:" not in allocator.http.get("/metrics").text.replace("user:vip", "")


def test_a_member_belongs_to_the_family_with_the_longest_prefix(allocator):
    allocator.create({"a:*": 1, "a:b:*": 2}).unpriced()
    assert [balance(allocator, name)["remaining"] for name in ("a:x", "a:x:y", "a:b:x", "a:b")] == [
        1,
        1,
        2,
        1,
    ]
    assert "already belong" in refused(
        allocator.http.patch(allocator.path, json={"resources": {"a:c:*": 3}}), 422
    )


def test_a_member_that_is_declared_later_keeps_what_it_has_used(allocator):
    allocator.create({"user:*": 2, "all": 100}).unpriced().batch([coupon("ann", id=k) for k in range(2)])
    allocator.patch(resources={"user:ann": 3})
    assert [each["reason"] for each in allocator.batch([coupon("ann")] * 2)] == ["chosen", "exhausted"]
    ok(allocator.post("release", {"id": 0}))
    assert (allocator.used("user:ann"), allocator.used("user:*")) == (2, 2)
    assert "lose the spend" in refused(
        allocator.http.patch(allocator.path, json={"resources": {"all": {"resets": "day"}}}), 422
    )


@pytest.mark.parametrize(
    ("resource", "topped_up"), [("each", "each"), ("day", "day"), ("u:a", "u:a"), ("u:a", "u:*")]
)
def test_a_top_up_lasts_until_the_next_reset(allocator, resource, topped_up):
    resources = {"each": 1, "day": {"max": 1, "resets": "day"}, "u:*": {"max": 1, "resets": "day"}}
    on_its_own_clock(allocator, resources, window={"every": "day"}, mode="paced")
    tick(allocator, 0)
    for _ in range(2):
        assert list(allocator.patch(resources={topped_up: {"extra": 2}})["resources"]) == list(resources)
    assert [balance(allocator, resource)[field] for field in ("max", "extra", "remaining")] == [1, 2, 3]
    assert [bool(ask(allocator, 1, use={resource: 1})["option"]) for _ in range(4)] == [True] * 3 + [False]
    assert [bool(ask(allocator, DAY, use={resource: 1})["option"]) for _ in range(2)] == [True, False]
    assert "extra" not in balance(allocator, resource)


def test_a_top_up_lowers_a_paced_price(allocator):
    allocator.create({"a": 20}, mode="paced").train([request(option(value=1 + k, a=1)) for k in range(100)])
    before = balance(allocator, "a")["price"]
    allocator.patch(resources={"a": {"extra": 40}})
    assert balance(allocator, "a")["price"] < 0.7 * before


@pytest.mark.parametrize("count", [30, 3000])
def test_members_in_use_are_paged_and_free_their_memory_with_their_span(allocator, redis_server, count):
    on_its_own_clock(
        allocator, {"u[*]?:*": {"max": 1, "resets": "day"}, "other:*": {"max": 1, "resets": "day"}}
    )
    names = [f"u[*]?:{k} é/\n" for k in range(count)]
    allocator.batch(
        [request(option(**{name: 1, f"other:{k}": 1}), id=k, time=0) for k, name in enumerate(names)]
    )
    ok(allocator.post("release", {"id": 0}))
    listed = pages(allocator, "resources", "resources", family="u[*]?", limit=count // 7)
    assert sorted(each["name"] for each in listed) == sorted(names[1:])
    assert len(allocator.http.get(allocator.path).content) < 2000
    refused(allocator.get("resources", family="u"), 404, "unknown_resource")
    tick(allocator, DAY)
    assert redis_server.client.hlen(keys_of(allocator.name).spent_day) == 1
    assert allocator.ledger()["resources"]["other:*"]["members"] == 0


def test_a_family_takes_no_more_members_than_the_limit(tmp_path, redis_server):
    with Service(tmp_path, redis_server.url, "--max-members", 2) as small:
        allocator = Allocator(small.http).create({"user:*": 5, "all": 100}).unpriced()
        slots = allocator.batch([coupon(user, id=k) for k, user in enumerate("abca")])
        assert [slot.get("reason") or slot["error"]["code"] for slot in slots] == ["chosen"] * 2 + [
            "too_many_members",
            "chosen",
        ]
        ok(allocator.post("release", {"id": 1}))
        assert ok(allocator.post("decide", coupon("c", id=2)))["option"]
        assert small.http.delete(allocator.path).status_code == 204


def test_the_client_has_every_new_call(service, allocator):
    with Client(service.url, trust_env=False) as client:
        name = allocator.name
        made = client.create(name, horizon=9, resources=COUPONS, clock="requests", window={"every": "month"})
        client.train(name, [coupon("past")])
        held = client.decide(name, coupon("a/b", id="h", time="2030-01-01T00:00:00Z", hold_seconds=60))
        assert (made.window.every, held.expires_at.isoformat()) == ("month", "2030-01-01T00:01:00+00:00")
        assert [each.id for each in client.holds(name).decisions] == ["h"]
        assert client.decide(name, coupon("a/b", id="f", force=True)).overage == {"user:a/b": 1}
        assert client.settle(name, "h", value=3).value == 3
        settled, missing = client.settle_batch(name, [{"id": "f"}, {"id": "none"}])
        assert (settled.use["all"], missing.code, missing.ids) == (1, "unknown_decision", ("none",))
        assert client.resource(name, "user:a/b").final == client.members(name, "user").resources[0].used == 2
        assert [each.replayed for each in client.release_batch(name, ["f", {"id": "f"}])] == [False, True]


@pytest.mark.parametrize("by_patch", [False, True])
@pytest.mark.parametrize("spec", [{}, {"season_days": 7}])
def test_a_member_that_is_declared_beside_its_family_resets_with_it(allocator, by_patch, spec):
    resources = {"user:*": {"max": 5, "resets": "day"}, "user:vip": 50, "user:own": {"resets": "never"}}
    allocator.create({} if by_patch else resources, None, **spec)
    status = allocator.patch(resources=resources if by_patch else {})
    assert [each["resets"] for each in status["resources"].values()] == ["day", "day", "never"]
    assert status["warnings"] == []


def test_under_a_window_such_a_member_resets_with_the_period_and_is_warned_of(allocator):
    allocator.create({"user:*": {"max": 5, "resets": "day"}, "user:vip": 50}, window={"every": "month"})
    (warning,) = allocator.status()["warnings"]
    assert warning.startswith("'user:vip' resets with the period")


def test_a_put_that_an_older_release_stored_can_be_repeated(allocator):
    resources = {"user:*": {"max": 5, "resets": "day"}, "user:vip": 50}
    allocator.create(resources | {"user:vip": {"max": 50, "resets": "period"}})
    ok(allocator.http.put(allocator.path, json={"horizon": 100, "resources": resources}))


@pytest.mark.parametrize(("count", "limit"), [(100, 7), (3000, 40), (3000, 1000)])
def test_members_that_stay_are_listed_while_others_leave(allocator, count, limit):
    allocator.create({"u:*": 1}).unpriced().batch(
        [request(option(**{f"u:{k}": 1}), id=k) for k in range(count)]
    )
    leaving, listed, after = [k for k in range(count) if k % 5], [], ""
    while after is not None:
        page = ok(allocator.get("resources", family="u", limit=limit, after=after))
        listed += [each["name"] for each in page["resources"]]
        after, gone, leaving = page["next"], leaving[: count // 6], leaving[count // 6 :]
        ok(allocator.post("release/batch", {"releases": [{"id": k} for k in gone]}))
    assert {f"u:{k}" for k in range(0, count, 5)} <= set(listed)
