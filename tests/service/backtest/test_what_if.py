from copy import deepcopy

import pytest

from allotment import backtest
from tests.support.allocators import option, request
from tests.support.backtests import problem_of, traffic
from tests.support.outcomes import bookings, jobs

SEATS = [request(option(value=value, seat=1, spare=1)) for value in range(1, 101)]
CASES = {
    "periods": (*problem_of("allocation"), traffic("allocation", 200, 3)),
    "minimums": problem_of("packing_covering", resources={"a": 25, "b": {"min": 55}, "c": 40}),
    "rental": ({"resources": {"gpu": {"max": 3, "resets": "never"}}}, jobs(1), jobs(2, 400)),
    "family": ({"resources": {"night:*": 10}, "season_days": 7}, bookings(1, -7, 7), bookings(2, 0, 14)),
}


def test_only_a_budget_that_binds_is_tried():
    found = backtest({"horizon": 100, "resources": {"spare": 500, "seat": 20}}, SEATS, SEATS, only=[])
    (seat,) = found["what_if"]
    assert (seat["resource"], seat["limit"], seat["amount"]) == ("seat", "max", 20)
    for side, amount, change in (("more", 22, 80 + 79), ("less", 18, -81 - 82)):
        expected = {"amount": amount, "change": change, "share": change / found["optimum"]}
        assert seat[side] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_each_change_is_that_of_a_backtest_with_the_other_limit(case):
    spec, *logs = CASES[case]
    found = backtest(spec, *logs, only=[])
    assert any(each["limit"] == "min" for each in found["what_if"]) == (case == "minimums")
    assert found["what_if"]
    for each in found["what_if"]:
        for side in (each["more"], each["less"]):
            resources, name = deepcopy(spec["resources"]), each["resource"]
            own = resources[name] if isinstance(resources[name], dict) else {}
            resources[name] = own | {each["limit"]: side["amount"]}
            optimum = backtest(spec | {"resources": resources}, *logs, only=[])["optimum"]
            assert side["change"] == pytest.approx(optimum - found["optimum"], abs=2e-4 * optimum)


def test_a_minimum_that_could_then_not_be_met_has_no_figure():
    log = [request(option("ad", 1, ad=1), option("exchange", 2))] * 20
    spec = {"problem": "packing_covering", "horizon": 20, "resources": {"ad": {"min": 19}}}
    (ad,) = backtest(spec, log, log, only=[])["what_if"]
    assert (ad["more"]["change"], ad["less"]["change"]) == (None, pytest.approx(1.9, rel=1e-3))
