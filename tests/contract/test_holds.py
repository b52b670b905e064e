"""Holds, replacements, forced sales, and settling with a value or in batches."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.proxy import Proxy
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, pages, seconds, tick

SLOT = {"slots": 1}


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_two_slots_return_when_their_holders_have_vanished(allocator, mode):
    on_its_own_clock(allocator, {"slots": 2}, mode=mode)
    held = [ask(allocator, 1000, id, use=SLOT, hold_seconds=600) for id in "ab"]
    assert [seconds(each["expires_at"]) for each in held] == [1600, 1600]
    assert ask(allocator, 1599.999, use=SLOT)["reason"] == "exhausted"
    assert ask(allocator, 1600, use={"slots": 2})["reason"] == "chosen"
    assert ask(allocator, 1000, "a", use=SLOT, hold_seconds=600) == held[0] | {
        "replayed": True,
        "released": True,
    }
    refused(allocator.post("settle", {"id": "a"}), 409, "already_released")
    assert ok(allocator.post("release", {"id": "b"}))["replayed"]
    assert (allocator.used("slots"), allocator.ledger()["released"]) == (2, 2)


def test_an_id_alone_confirms_a_hold(allocator):
    on_its_own_clock(allocator, {"slots": 2})
    ask(allocator, 0, "a", 7, SLOT, hold_seconds=60)
    assert [balance(allocator, "slots")[field] for field in ("held", "final")] == [1, 0]
    confirmed = ok(allocator.post("settle", {"id": "a"}))
    assert (confirmed["use"], confirmed["value"]) == (SLOT, 7)
    assert ok(allocator.post("settle", {"id": "a", "use": SLOT, "value": 7})) == confirmed | {
        "replayed": True
    }
    tick(allocator, DAY)
    assert [balance(allocator, "slots")[field] for field in ("used", "held", "final")] == [1, 0, 1]


def test_holds_expire_between_the_requests_of_one_batch(allocator):
    on_its_own_clock(allocator, SLOT)
    decisions = allocator.batch(
        [request(option(slots=1), time=time, hold_seconds=2.5) for time in range(900)]
    )
    assert [bool(each["option"]) for each in decisions] == [True, False, False] * 300


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_no_request_is_refused_for_a_backlog_of_expired_holds(allocator, mode):
    on_its_own_clock(allocator, {"slots": 3000}, mode=mode)
    allocator.batch([request(option(slots=1), time=0, hold_seconds=1)] * 3000)
    assert ask(allocator, 1, use={"slots": 3000})["reason"] == "chosen"


def test_an_open_hold_outlasts_the_retention_and_its_period(allocator):
    on_its_own_clock(
        allocator, {"slots": {"max": 2, "resets": "never"}}, retention_seconds=60, window={"every": "hour"}
    )
    for id in "ab":
        ask(allocator, 0, id, use=SLOT, hold_seconds=DAY)
    tick(allocator, DAY - 1)
    assert not ok(allocator.post("settle", {"id": "a"}))["replayed"]
    assert ok(allocator.post("settle", {"id": "a"}))["replayed"]
    tick(allocator, DAY + 1)
    refused(allocator.post("settle", {"id": "b"}), 409, "already_released")
    assert allocator.used("slots") == 1


def test_open_holds_are_paged_in_order_of_expiry(allocator):
    on_its_own_clock(allocator, {"slots": 999})
    allocator.batch(
        [request(option(slots=1), id=f"h/{k:03}", time=0, hold_seconds=99 - k // 50) for k in range(250)]
    )
    ask(allocator, 0, "plain", use=SLOT)
    ok(allocator.post("settle", {"id": "h/000"}))
    tick(allocator, 95)
    listed = [each["id"] for each in pages(allocator, "decisions", "decisions", held=True, limit=7)]
    assert listed == [f"h/{k:03}" for first in (150, 100, 50, 0) for k in range(first or 1, first + 50)]
    assert "after: " in refused(allocator.get("decisions", held=True, after="nonsense"), 422)


@pytest.mark.parametrize("mode", ["independent", "paced", "strict"])
def test_a_guest_who_cannot_have_both_nights_keeps_the_one(allocator, mode):
    extras = {"algorithm": "resolve", "on_exhaustion": "skip", "epsilon": 1e-6} if mode == "strict" else {}
    allocator.create({"fri": 1.5, "sat": 1.5}, horizon=1, mode=mode, **extras).unpriced()
    allocator.decide(option(fri=1), id="A")
    allocator.decide(option(sat=1), id="B")
    both = allocator.decide(option(fri=1, sat=1), id="A2", replaces="A")
    assert (both["option"], both["blocked_by"]) == (None, ["sat"])
    assert not ok(allocator.get("decisions/A")).get("released")
    assert (allocator.used("fri"), allocator.used("sat")) == (1, 1)

    ok(allocator.post("release", {"id": "B"}))
    changed = allocator.decide(option(fri=1, sat=1), id="A3", replaces="A")
    assert (changed["option"], ok(allocator.get("decisions/A"))["released"]) == ("accept", True)
    assert allocator.decide(option(fri=1, sat=1), id="A3", replaces="A") == changed | {"replayed": True}
    assert (allocator.used("fri"), allocator.used("sat")) == (1, 1)


def test_a_replacement_is_priced_as_if_the_earlier_use_were_back(allocator):
    allocator.create({"rooms": 50}, horizon=200, mode="paced")
    allocator.train([request(option(value=1 + k % 100, rooms=1)) for k in range(200)])
    allocator.decide(option(rooms=40), id="group", force=True)

    def price(**fields):
        (tried,) = allocator.batch([request(option(rooms=1), **fields)], dry_run=True, explain=True)
        return tried["explain"]["prices"]["rooms"]

    with_it_back, as_it_is = price(replaces="group"), price()
    ok(allocator.post("release", {"id": "group"}))
    assert with_it_back == price() < as_it_is


def test_of_racing_replacements_exactly_one_wins(allocator, replica):
    allocator.create({"slots": 99}).unpriced().decide(option(slots=1), id="first")
    workers = [allocator, allocator.through(replica.http)]
    with ThreadPoolExecutor(8) as pool:
        asked = request(option(slots=2), replaces="first")
        replies = list(pool.map(lambda k: workers[k % 2].post("decide", asked).status_code, range(32)))
    assert (sorted(replies), allocator.used("slots")) == ([200] + [422] * 31, 2)


@pytest.mark.parametrize(
    ("fields", "place"),
    [
        ({"replaces": "never-made"}, "replaces: "),
        ({"replaces": "gone"}, "replaces: "),
        ({"replaces": "held", "time": 99}, "replaces: "),
        ({"hold_seconds": -1}, "hold_seconds: "),
        ({"hold_seconds": 1e9}, "hold_seconds: "),
        ({"force": "yes"}, "force: "),
        ({"time": "soon"}, "time: "),
    ],
)
def test_a_bad_request_names_its_place_and_changes_nothing(allocator, redis_server, fields, place):
    on_its_own_clock(allocator, {"slots": 9})
    ask(allocator, 0, "gone", use=SLOT)
    ask(allocator, 0, "held", use=SLOT, hold_seconds=60)
    ok(allocator.post("release", {"id": "gone"}))
    before = redis_server.dump(allocator.name)
    assert refused(
        allocator.post("decide", request(option(slots=1), **{"time": 5} | fields)), 422
    ).startswith(place)
    assert redis_server.dump(allocator.name) == before


def test_one_malformed_request_refuses_a_batch_that_would_take_several_commits(allocator):
    allocator.create({"slots": 9}).unpriced()
    asked = [request(option(slots=1)), request(option(slots=1), force=True), request(option(typo=1))]
    assert refused(allocator.post("decide/batch", {"requests": asked}), 422).startswith("requests[2]")
    assert allocator.ledger()["requests"] == 0


def test_a_sale_made_elsewhere_is_taken_whatever_the_prices_and_limits(allocator):
    allocator.create({"rooms": 2}, on_exhaustion="stop").train([request(option(value=500, rooms=1))] * 100)
    cheap = option("single", 1, rooms=1), option("suite", 2, rooms=3)
    assert allocator.decide(*cheap)["reason"] == "priced_out"
    forced = allocator.decide(*cheap, id="phone", force=True)
    assert (forced["option"], forced["overage"]) == ("suite", {"rooms": 1})
    assert allocator.decide(*cheap, id="phone", force=True) == forced | {"replayed": True}
    refused(allocator.post("decide", request(*cheap, id="phone")), 409, "id_conflict")
    assert allocator.decide(option(value=1e9, rooms=1))["reason"] == "exhausted"
    assert allocator.decide(cheap[0], force=True)["overage"] == {"rooms": 1}
    assert allocator.ledger()["resources"]["rooms"] == {"used": 4, "remaining": 0, "overage": 2}


def test_a_settled_value_replaces_the_decisions(allocator):
    allocator.create({"usd": 9}).unpriced().decide(option(value=10, usd=2), id="a")
    assert ok(allocator.post("settle", {"id": "a", "value": 4}))["use"] == {"usd": 2}
    refused(allocator.post("settle", {"id": "a", "value": 5}), 409, "already_settled")
    assert ok(allocator.get("decisions/a"))["settlement"]["value"] == allocator.ledger()["value"] == 4
    ok(allocator.post("release", {"id": "a"}))
    assert allocator.ledger()["released_value"] == 4


def test_batches_settle_and_release_in_order_and_fail_slot_by_slot(allocator):
    allocator.create({"usd": 9999}).unpriced().batch([request(option(usd=2), id=k) for k in range(1200)])
    odd = [{"id": "nobody"}, {"id": 0, "use": {"usd": 1}}, {"id": 0}, {"id": 1199, "use": {"typo": 1}}]
    asked = [{"id": k, "use": {"usd": 1}} for k in range(1199)] + odd
    slots = ok(allocator.post("settle/batch", {"settlements": asked}))["settlements"]
    assert [slot["id"] for slot in slots] == [str(each["id"]) for each in asked]
    assert [slot.get("replayed") or slot["error"]["code"] for slot in slots[-4:]] == [
        "unknown_decision",
        True,
        "already_settled",
        "unknown_resource",
    ]
    assert allocator.used("usd") == 1201
    released = ok(allocator.post("release/batch", {"releases": [{"id": 0}, {"id": 0}, {"id": "nobody"}]}))[
        "releases"
    ]
    assert [slot.get("replayed") for slot in released] == [False, True, None]
    assert refused(allocator.post("release/batch", {"releases": [{"id": 1}, {}]}), 422).startswith(
        "releases[1].id"
    )
    assert allocator.used("usd") == 1200


def test_every_new_call_happens_once_though_its_reply_from_redis_is_lost(tmp_path, redis_server):
    with Proxy(redis_server.port) as proxy, Service(tmp_path, proxy.url) as service:
        allocator = on_its_own_clock(Allocator(service.http), {"u:*": {"max": 5, "resets": "day"}})
        calls = [
            lambda: ask(allocator, 0, "lost-hold", use={"u:lost": 1}, hold_seconds=60),
            lambda: ask(allocator, 1, "lost-change", use={"u:lost": 2}, replaces="lost-hold"),
            lambda: ask(allocator, 2, "lost-sale", use={"u:lost": 4}, force=True),
            lambda: allocator.patch(resources={"u:lost": {"extra": 3}}),
            lambda: ok(
                allocator.post("settle/batch", {"settlements": [{"id": "lost-sale", "use": {"u:lost": 3}}]})
            ),
            lambda: ok(allocator.post("release/batch", {"releases": [{"id": "lost-change"}]})),
        ]
        remaining = []
        for sprung, call in enumerate(calls, 1):
            proxy.drop_reply_to(b"lost")
            assert "'replayed': True" not in str(call())
            assert proxy.sprung == sprung
            remaining.append(balance(allocator, "u:lost")["remaining"])
        assert remaining == [4, 3, 0, 2, 3, 5]
        assert service.http.delete(allocator.path).status_code == 204


@pytest.mark.parametrize("key", ["lasting", "agenda", "spent_day", "spent_never"])
def test_a_lost_key_reads_as_damage_and_never_as_nothing_spent(allocator, redis_server, key):
    on_its_own_clock(allocator, {"slots": {"max": 1, "resets": "day"}})
    redis_server.client.delete(getattr(keys_of(allocator.name), key))
    refused(allocator.post("decide", request(option(slots=1))), 503, "storage_damaged")


def test_reads_show_the_present_while_redis_takes_no_writes(allocator, redis_server):
    allocator.create({"slots": 9}).unpriced().decide(option(slots=1), id="a", hold_seconds=0.001)
    with redis_server.configured({"min-replicas-to-write": 1}):
        assert allocator.used("slots") == 0
        assert ok(allocator.get("decisions/a"))["released"]
    assert allocator.ledger()["released"] == 1
