"""Posted prices, and purchases against them."""

import math
import random

import numpy as np
import pytest

from tests.support.allocators import ok, option, refused, request


def buyers(count):
    rng = random.Random(0)
    return [request(option(value=rng.random(), **{rng.choice("ab"): 1}), t=t) for t in range(count)]


def quote(allocator, id, **fields):
    return ok(allocator.post("quotes", {"id": id, **fields}))


def buy(allocator, id, **use):
    return ok(allocator.post("purchases", {"id": id, "use": use}))


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_a_purchase_pays_the_quoted_prices_once_through_the_ledger(allocator, replica, mode):
    allocator.create({"a": 30, "b": 30}, horizon=200, mode=mode).train(buyers(200))
    posted = quote(allocator, "q", t=5)
    allocator.unpriced()
    assert quote(allocator.through(replica.http), "q", t=5) == posted

    bought = buy(allocator, "q", a=1, b=0.5)
    assert bought["payment"] == pytest.approx(posted["prices"]["a"] + posted["prices"]["b"] / 2)
    assert bought["payment"] > 0.5
    assert buy(allocator, "q", a=1, b=0.5) == bought | {"replayed": True}
    assert (allocator.used("a"), allocator.used("b")) == (1, 0.5)
    refused(allocator.post("purchases", {"id": "q", "use": {"a": 2}}), 409, "id_conflict")
    refused(allocator.post("quotes", {"id": "q", "t": 6}), 409, "id_conflict")
    refused(allocator.post("purchases", {"id": "other", "use": {}}), 404, "unknown_quote")


def test_a_quote_posts_the_prices_that_a_decision_would_face(allocator):
    allocator.create({"a": 300, "b": 300}, horizon=1000, mode="strict", opt_estimate=300, epsilon=0.2)
    allocator.train(buyers(1000))
    for t in (3, 500, 5000):
        asked = request(option(a=1, b=1), t=t)
        faced = ok(allocator.post("decide", asked, params={"explain": True, "dry_run": True}))["explain"][
            "prices"
        ]
        assert quote(allocator, t, t=t)["prices"] == faced


def test_under_stop_all_selling_closes_once_all_but_one_unit_of_a_resource_is_sold(allocator):
    allocator.create({"a": 3, "b": 100, "none": 0}, on_exhaustion="stop").unpriced()
    early = quote(allocator, "early")
    for id in "xy":
        assert not quote(allocator, id)["closed"]
        buy(allocator, id, a=1)

    assert quote(allocator, "late") == {
        "id": "late",
        "prices": {"a": None, "b": None, "none": None},
        "closed": True,
        "period": 1,
    }
    assert buy(allocator, "late", b=1)["reason"] == "stopped"
    assert (early["closed"], buy(allocator, "early", a=2)["reason"]) == (False, "exhausted")
    assert (allocator.used("a"), allocator.used("b")) == (2, 0)


def test_otherwise_only_the_resource_that_ran_out_goes_off_sale(allocator):
    allocator.create({"a": 1, "b": 100}).unpriced()
    quote(allocator, "x")
    assert buy(allocator, "x", a=1)["reason"] == "chosen"
    posted = quote(allocator, "y")
    assert (posted["prices"], posted["closed"]) == ({"a": None, "b": 0}, False)
    refusal = buy(allocator, "y", a=1, b=1)
    assert (refusal["option"], refusal["payment"]) == (None, 0)


def test_a_quote_ends_with_its_period(allocator):
    quote(allocator.create({"a": 5}).unpriced(), "x")
    ok(allocator.post("periods", {"period": 2}))
    refused(allocator.post("purchases", {"id": "x", "use": {"a": 1}}), 409, "period_closed")


def test_an_algorithm_that_has_no_prices_to_post_says_so(allocator):
    allocator.create({"a": 5}, mode="strict").unpriced()
    assert "exponential_pricing" in refused(allocator.post("quotes", {"id": "x"}), 409, "no_posted_prices")


def paced_seats(allocator):
    values = np.random.default_rng(0).uniform(0, 100, (2, 1000)).tolist()
    allocator.create({"seats": 200}, horizon=1000, mode="paced")
    allocator.train([request(option(value=value, seats=1)) for value in values[0]])
    return values[1]


def price(allocator, id, **fields):
    return ok(allocator.post("quotes", {"id": id, **fields}))["prices"]["seats"]


def test_buyers_who_only_ask_count_as_progress_and_those_who_buy_count_once(allocator):
    for id, value in enumerate(paced_seats(allocator)):
        if value >= (price(allocator, id) or math.inf):
            ok(allocator.post("purchases", {"id": id, "use": {"seats": 1}}))
    price(allocator, 999)
    assert allocator.used("seats") >= 190
    assert ok(allocator.get("resources"))["progress"] == 1
    ok(allocator.post("periods", {"period": 2}))
    assert ok(allocator.get("resources"))["progress"] == 0


def test_a_stated_progress_prices_its_own_quote_and_nobody_elses(allocator):
    paced_seats(allocator)
    first = price(allocator, "first")
    allocator.decide(option(value=-1, seats=1), progress=1)
    assert price(allocator, "second") == pytest.approx(first, rel=0.02)
    assert price(allocator, "late", progress=0.9) < first / 2
    assert price(allocator, "third") == pytest.approx(first, rel=0.02)
