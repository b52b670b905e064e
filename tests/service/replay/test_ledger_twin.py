from decimal import Decimal

import pytest

from service.core.defaults import make_spec
from service.core.request import Option
from service.core.spec import Resource
from service.replay.ledger import Ledger

BIG, SMALL = Option("big", 5, {"a": 1, "b": 2}), Option("small", 1, {"a": 1})


def ledger(on_exhaustion="skip", **limits):
    resources = {name: Resource(Decimal(most)) for name, most in limits.items()}
    return Ledger(make_spec(10, resources, problem="packing_covering", on_exhaustion=on_exhaustion))


def test_a_budget_of_three_tenths_admits_exactly_three_tenths():
    tenths = ledger(a="0.3")
    reasons = [tenths.decide([Option("x", 1, {"a": 0.1})]).reason for _ in range(4)]
    assert reasons == ["chosen", "chosen", "chosen", "exhausted"]


@pytest.mark.parametrize(
    ("rule", "reasons", "used"),
    [
        ("stop", ["priced_out", "exhausted", "stopped"], [0, 0]),
        ("skip", ["priced_out", "exhausted", "chosen"], [1, 0]),
        ("next_best", ["priced_out", "fallback", "chosen"], [2, 0]),
        ("exceed", ["priced_out", "chosen", "chosen"], [2, 2]),
    ],
)
def test_each_rule_for_an_option_that_does_not_fit(rule, reasons, used):
    short = ledger(rule, a=5, b=1)
    decisions = [short.decide(ranked) for ranked in ([], [BIG, SMALL], [SMALL])]
    assert [decision.reason for decision in decisions] == reasons
    assert decisions[1].blocked_by == (() if rule == "exceed" else ("b",))
    assert short.used.tolist() == used


def test_a_zero_amount_fits_an_empty_budget_and_a_tiny_one_does_not():
    empty = ledger(a=0)
    assert empty.decide([Option("x", 1, {"a": 0})]).reason == "chosen"
    assert empty.decide([Option("x", 1, {"a": 1e-12})]).reason == "exhausted"
