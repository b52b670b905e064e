from dataclasses import replace

import numpy as np
import pytest

from service.solvers import lp
from service.solvers.sifting import solve_near
from tests.support.paper import batch_of, offer, rising_values, spec_of


def solved(problem, resources, requests):
    spec = spec_of(len(requests), resources, problem=problem)
    return lp.solve(problem, batch_of(requests, spec), spec.upper, spec.lower)


@pytest.mark.parametrize(("money", "size"), [(1, 1), (1e-12, 1e12), (1e30, 1e-8)])
def test_the_marginal_request_sets_the_price_in_any_units(money, size):
    requests = [offer((value * money, {"a": 2.0 * size})) for value in (2, 10, 6, -1)]
    solution = solved("allocation", {"a": 3 * size, "spare": {}}, requests)
    assert solution.objective / money == pytest.approx(13)
    assert solution.share == pytest.approx([0, 1, 0.5, 0])
    assert solution.price * size / money == pytest.approx([3, 0])


def test_a_budget_of_zero_admits_nothing_however_small():
    requests = [offer((5, {"a": 1e-9})), offer((5, {"a": 1e6})), offer((1, {"a": 0.0}))]
    solution = solved("allocation", {"a": 0}, requests)
    assert solution.objective == pytest.approx(1)
    assert solution.price == pytest.approx([5e9])


def test_a_minimum_that_costs_value_has_a_negative_price():
    requests = [offer((1, {"owed": 1.0}), (4, {}))] * 3 + [offer()]
    solution = solved("packing_covering", {"owed": {"min": 1.5}}, requests)
    assert solution.objective == pytest.approx(7.5)
    assert solution.price == pytest.approx([-3])


@pytest.mark.parametrize("limit", [{"min": 3}, {"max": 1}])
def test_limits_that_cannot_be_met_are_a_result(limit):
    assert solved("packing_covering", {"a": limit}, [offer((1, {"a": 1.0}))] * 2).status == "infeasible"


def test_the_makespan_splits_jobs_by_speed():
    jobs = [offer((0, {"fast": 1.0}), (0, {"slow": 3.0}))] * 4
    solution = solved("load_balancing", {"fast": {}, "slow": {}}, jobs)
    assert solution.objective == pytest.approx(3)
    assert solution.price == pytest.approx([0.75, 0.25])


def test_requests_without_options_are_worth_nothing():
    assert solved("allocation", {"a": 1}, [offer()]).objective == 0


@pytest.mark.parametrize("error", [0, 0.05, 1])
def test_a_warm_start_finds_the_whole_lps_solution_however_wrong_its_guess(error):
    rng, spec = np.random.default_rng(0), spec_of(300, {"a": 40.3, "b": 55.6, "c": 20.2})
    requests = batch_of(rising_values(rng, 300, "abc"), spec)
    requests = replace(requests, amount=rng.uniform(0.3, 1, len(requests.amount)))
    whole = lp.solve("allocation", requests, spec.upper)
    split = requests.request_of_option[(whole.share > 0.01) & (whole.share < 0.99)]
    for last in [*split, *range(5)]:
        order = np.roll(np.arange(300), 299 - last)
        share, price = solve_near(
            requests.take(order), spec.upper, whole.price * (1 + error * rng.uniform(-1, 1, 3))
        )
        assert share == pytest.approx(whole.share[2 * last : 2 * last + 2], abs=1e-6)
        assert price == pytest.approx(whole.price)
