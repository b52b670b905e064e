"""No caller can stall the others: a script's work follows its input, and the rest takes another script."""

import pytest

from service.core.limits import MOST_NAMED_USES
from storage.keys import keys_of
from tests.support.allocators import ok, option, refused, request
from tests.support.times import ask, balance, on_its_own_clock, tick
from tests.support.waiting import wait_for

HOLDS = 4_500  # several scripts' worth


def members(count, amount=1):
    return {f"user:{k}": amount for k in range(count)}


def holding(allocator, **spec):
    on_its_own_clock(allocator, {"slots": HOLDS, "user:*": HOLDS, "other": 9}, **spec)
    allocator.batch(
        [request(option(slots=1, **{"user:a": 1}), id=k, time=0, hold_seconds=9) for k in range(HOLDS)]
    )
    return allocator


def scripts_run(redis_server):
    return redis_server.client.info("commandstats")["cmdstat_evalsha"]["calls"]


def open_holds(allocator, redis_server):
    return redis_server.client.zlexcount(keys_of(allocator.name).agenda, "[H", "(I")


def test_five_thousand_members_are_charged_forced_settled_and_refused_in_one_call_each(allocator):
    allocator.create({"user:*": {"max": 1, "resets": "never"}}).unpriced()
    assert allocator.decide(option(**members(5_000)), id="all")["reason"] == "chosen"
    assert len(allocator.decide(option(**members(5_000)))["blocked_by"]) == 5_000
    assert allocator.decide(option(**members(5_000)), force=True)["overage"] == members(5_000)
    assert ok(allocator.post("settle", {"id": "all", "use": members(5_000, 3)}))["overage"] == members(
        5_000, 2
    )


def test_more_members_than_one_script_should_charge_are_refused_at_a_stated_limit(allocator):
    allocator.create({"user:*": 1}).unpriced().decide(option(), id="small")
    use = members(MOST_NAMED_USES + 1)
    for reply, place in (
        (allocator.post("decide", request(option(**use))), "options: "),
        (allocator.post("settle", {"id": "small", "use": use}), "use: "),
    ):
        detail = refused(reply, 413, "too_large")
        assert detail.startswith(place)
        assert f"{MOST_NAMED_USES:,}" in detail


def test_a_short_call_about_many_large_decisions_takes_several_scripts(allocator, redis_server):
    allocator.create({"user:*": 99}).unpriced().batch(
        [request(option(**members(4000)), id=k) for k in range(30)]
    )

    ok(allocator.post("release", {"id": 0}))
    before = scripts_run(redis_server)
    released = ok(allocator.post("release/batch", {"releases": [{"id": k} for k in range(30)]}))["releases"]
    assert [each["replayed"] for each in released] == [True] + [False] * 29
    assert scripts_run(redis_server) - before > 2
    assert allocator.used("user:*") == 0


def test_a_batch_that_names_many_members_takes_several_scripts(allocator, redis_server):
    allocator.create({"u:*": 1}).unpriced().decide(option())
    before = scripts_run(redis_server)
    decisions = allocator.batch(
        [request(option(**{f"u:{k}.{n}": 1 for n in range(100)})) for k in range(150)]
    )
    assert [each["reason"] for each in decisions] == ["chosen"] * 150
    assert scripts_run(redis_server) - before > 2


def test_many_declared_members_are_read_in_several_scripts(allocator, redis_server):
    allocator.create({"user:*": {"max": 1, "resets": "day"}})
    allocator.patch(resources=members(9_000, 2))
    before = scripts_run(redis_server)
    assert (
        allocator.patch(resources={"user:8999": {"max": 3, "extra": 1}})["ledger"]["resources"]["user:8999"][
            "remaining"
        ]
        == 4
    )
    assert scripts_run(redis_server) - before > 5


def test_a_call_that_needs_no_expired_hold_does_not_wait_for_them(allocator, redis_server):
    holding(allocator)
    assert ask(allocator, 10, "plain", use={"other": 1})["reason"] == "chosen"
    ok(allocator.post("settle", {"id": "plain", "use": {"other": 2}}))
    refused(allocator.post("settle", {"id": 999}), 409, "already_released")
    assert open_holds(allocator, redis_server) > 0
    assert ok(allocator.get("decisions/998"))["released"]
    assert ok(allocator.get("decisions", held=True))["decisions"] == []


@pytest.mark.parametrize("call", ["force", "settle", "status"])
def test_a_call_that_reads_the_balance_sees_every_expired_hold_gone(allocator, call):
    ask(holding(allocator), 10, "plain", use={"other": 1})
    if call == "force":
        assert ask(allocator, 10, use={"slots": HOLDS}, force=True)["overage"] == {}
    elif call == "settle":
        assert ok(allocator.post("settle", {"id": "plain", "use": {"slots": HOLDS}}))["overage"] == {}
    assert allocator.used("slots") == (0 if call == "status" else HOLDS)


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_a_dry_run_sees_every_hold_that_would_have_expired(allocator, redis_server, mode):
    before = redis_server.dump(holding(allocator, mode=mode).name)
    asked = [request(option(slots=amount, **{"user:a": amount}), time=10) for amount in (HOLDS, 1)]
    assert [each["reason"] for each in allocator.batch(asked, dry_run=True)] == ["chosen", "exhausted"]
    assert redis_server.dump(allocator.name) == before


def test_a_read_sees_every_expired_hold_while_redis_takes_no_writes(allocator, redis_server):
    tick(holding(allocator), 10)
    with redis_server.configured({"min-replicas-to-write": 1}):
        assert (allocator.used("slots"), allocator.used("user:*"), balance(allocator, "user:a")["used"]) == (
            0,
            0,
            0,
        )


@pytest.mark.parametrize("cure", ["a decision", "a status", "the clock", "another allocator's call"])
def test_decisions_that_are_due_to_go_are_dropped_even_when_redis_is_full(new_allocator, redis_server, cure):
    allocator, other = (
        on_its_own_clock(new_allocator(), {"seats": {"resets": "never"}}, retention_seconds=600)
        for _ in range(2)
    )
    allocator.batch([request(option(seats=1), time=0)] * 20)
    if cure in ("a status", "another allocator's call"):
        # Moves the clock, and reads nothing afterwards.
        allocator.batch([request(option(seats=1), time=500)] * 80)
        tick(allocator, 1100)
    lasting = keys_of(allocator.name).lasting
    assert redis_server.client.hlen(lasting) > 20
    with redis_server.configured({"maxmemory": 1}):
        if cure == "a decision":
            tick(allocator, 601)
        elif cure == "a status":
            allocator.status()
        elif cure == "the clock":
            allocator.patch(now=601)
        else:
            wait_for(
                lambda: other.post("decide", request()).is_error and redis_server.client.hlen(lasting) == 1
            )
        assert redis_server.client.hlen(lasting) == 1
