"""What a caller already owns is never capped or priced again, and a cost that comes late is still charged."""

import pytest

from tests.support.allocators import ok, option, refused, request
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick

MIDNIGHT = seconds("2030-01-02T00:00:00Z")


@pytest.fixture(params=["independent", "paced"])
def dear(request, allocator):
    """A seat now costs about 100, and `order` has four of them at 10 each."""
    allocator.create({"seats": 40}, horizon=400, mode=request.param)
    allocator.train([{"options": [option(value=100 if k % 3 == 0 else 5, seats=1)]} for k in range(400)])
    allocator.decide(option(value=40, seats=4), id="order", force=True)
    return allocator


def test_a_buyer_can_give_a_seat_back_after_prices_have_risen(dear):
    assert dear.decide(option(value=30, seats=3), replaces="order")["reason"] == "priced_out"
    changed = dear.decide(option(value=30, seats=3), id="change", amends="order")
    assert (changed["reason"], changed["use"], dear.used("seats")) == ("chosen", {"seats": 3}, 3)
    assert dear.decide(option(value=30, seats=3), id="change", amends="order") == changed | {"replayed": True}
    assert ok(dear.get("decisions/order"))["released"]


def test_growth_is_taken_only_if_it_pays_and_otherwise_the_earlier_decision_stands(dear):
    assert dear.decide(option(value=50, seats=5), amends="order")["reason"] == "priced_out"
    assert dear.used("seats") == 4
    both = option("more", 50, seats=5), option("longer", 40, seats=4)
    assert dear.decide(*both, id="same", amends="order")["option"] == "longer"
    assert dear.decide(option(value=40 + 300, seats=5), amends="same")["reason"] == "chosen"


def test_growth_that_adds_no_value_is_taken_if_the_whole_pays(dear):
    dear.decide(option(value=2000, seats=1), id="rich")
    assert dear.decide(option(value=2000, seats=2), amends="rich")["reason"] == "chosen"


@pytest.mark.parametrize("on_exhaustion", ["next_best", "skip", "stop"])
def test_a_job_can_shrink_after_the_max_was_lowered(allocator, on_exhaustion):
    allocator.create({"gpus": 8}, on_exhaustion=on_exhaustion).unpriced().decide(option(gpus=8), id="job")
    allocator.patch(resources={"gpus": 4})
    assert allocator.decide(option(gpus=9), amends="job")["blocked_by"] == ["gpus"]
    shrunk = allocator.decide(option("grow", 1e6, gpus=9), option("shrink", 1, gpus=6), amends="job")
    assert (shrunk["option"], allocator.used("gpus")) == ("shrink", 6)


@pytest.mark.parametrize("own", [{}, {"resets": "day"}, {"rolling_seconds": 30}])
def test_only_growth_goes_to_the_new_day(allocator, own):
    on_its_own_clock(allocator, {"usd": {"max": 6} | own}, window={"every": "day"})
    ask(allocator, MIDNIGHT - 60, "first", use={"usd": 6})
    grown = ask(allocator, MIDNIGHT + 60, "second", use={"usd": 7}, amends="first")
    assert (grown["use"], allocator.used("usd")) == ({"usd": 7}, 1)
    ask(allocator, MIDNIGHT + 61, "third", use={"usd": 7}, amends="second")
    ok(allocator.post("settle", {"id": "third", "use": {"usd": 9}}))
    assert allocator.used("usd") == 3
    ok(allocator.post("release", {"id": "third"}))
    assert allocator.used("usd") == 0


def test_a_hold_is_extended_though_nothing_is_left(allocator):
    on_its_own_clock(allocator, {"slots": 1})
    ask(allocator, MIDNIGHT, "first", use={"slots": 1}, hold_seconds=600)
    longer = ask(allocator, MIDNIGHT + 590, use={"slots": 1}, hold_seconds=600, amends="first")
    assert seconds(longer["expires_at"]) == MIDNIGHT + 1190
    assert [ask(allocator, MIDNIGHT + at, use={"slots": 1})["reason"] for at in (700, 1190)] == [
        "exhausted",
        "chosen",
    ]


@pytest.mark.parametrize(
    "fields", [{"amends": "nobody"}, {"amends": "gone"}, {"amends": "a", "replaces": "a"}]
)
def test_a_bad_amendment_names_its_field(allocator, fields):
    allocator.create({"slots": 9}).unpriced().batch([request(option(slots=1), id=id) for id in ("a", "gone")])
    ok(allocator.post("release", {"id": "gone"}))
    assert refused(allocator.post("decide", request(option(slots=1), **fields)), 422).startswith("amends: ")
    assert allocator.used("slots") == 1


def test_a_cost_that_comes_after_its_hold_has_expired_is_charged_once_by_force(allocator):
    on_its_own_clock(allocator, {"usd": {"max": 10, "resets": "month"}})
    ask(allocator, MIDNIGHT, "call", 3, {"usd": 8}, hold_seconds=60)
    ask(allocator, MIDNIGHT + 60, use={"usd": 7})
    bill = {"id": "call", "use": {"usd": 5}}
    refused(allocator.post("settle", bill), 409, "already_released")
    settled = ok(allocator.post("settle", bill | {"force": True}))
    assert (settled["overage"], settled["replayed"]) == ({"usd": 2}, False)
    assert ok(allocator.post("settle/batch", {"settlements": [bill | {"force": True}]}))["settlements"] == [
        settled | {"replayed": True}
    ]
    assert (balance(allocator, "usd")["used"], allocator.ledger()["released"]) == (12, 0)
    assert not ok(allocator.get("decisions/call")).get("released")
    tick(allocator, MIDNIGHT + 2 * DAY)
    assert ok(allocator.post("release", {"id": "call"}))["use"] == {"usd": 5}
    assert allocator.used("usd") == 7


@pytest.mark.parametrize("ending", ["release", "replaces", "amends"])
def test_force_does_not_bring_back_what_was_released_or_changed(allocator, ending):
    on_its_own_clock(allocator, {"usd": 10})
    ask(allocator, MIDNIGHT, "call", use={"usd": 1}, hold_seconds=60)
    if ending == "release":
        ok(allocator.post("release", {"id": "call"}))
    else:
        ask(allocator, MIDNIGHT, use={"usd": 1}, **{ending: "call"})
    tick(allocator, MIDNIGHT + 99)
    refused(allocator.post("settle", {"id": "call", "force": True}), 409, "already_released")
