"""The forecast and its refits, played in memory."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from service.backtest import run_backtest
from service.backtest.learning import Learner
from service.core.request import Request
from service.core.traffic import Traffic
from service.core.view import LedgerView
from service.refits.between_periods import pool
from service.refits.corrections import by_samples
from service.refits.schedule import Due, next_due
from tests.support.paper import (
    batch_of,
    learner_of,
    offer,
    optimum,
    period,
    ranking_of,
    samples_of,
    spec_of,
    trained_on,
)


def day(seed, count, worth=1.0, size=1.0, rise=0.0, first=0.0, last=1.0):
    rng = np.random.default_rng(seed)
    return [
        replace(
            offer((worth * (1 + rise * at) * rng.lognormal(0, 0.6), {"a": size * rng.lognormal(0, 0.4)})),
            progress=at,
        )
        for at in np.sort(rng.uniform(first, last, count)).tolist()
    ]


def jobs(seed, count, scale):
    sizes = scale * np.random.default_rng(seed).lognormal(0, 1, count)
    return [offer(*[(0, {f"m{j}": size * (1 + j % 3)}) for j in range(6)]) for size in sizes.tolist()]


def earned(learner, live):
    decisions = learner.play(live)
    learner.ledger.begin_period()
    return sum(each.option.value for each in decisions if each.option)


PACED = spec_of(2000, {"a": 300}, mode="paced", learn=True)


@pytest.mark.parametrize("change", [{"count": 6000}, {"count": 700}, {"worth": 4}, {"size": 0.3}])
def test_each_kind_of_drift_is_measured_and_followed(change):
    samples, live = day(0, 2000, rise=1), day(1, **{"count": 2000, "rise": 1} | change)
    prior, seen = (Traffic.evenly(batch_of(each, PACED), len(each)) for each in (samples, live))
    expected = (len(live) / 2000, change.get("worth", 1), change.get("size", 1))
    correction = by_samples(PACED, prior, seen.between(0, 0.5), 0, 0.5)
    assert correction.measured == pytest.approx(expected, rel=0.15)
    assert [abs(factor - 1) < 0.03 for factor in correction[1:4]] == [ratio == 1 for ratio in expected]
    assert earned(learner_of(PACED, samples), live) > 0.96 * optimum(PACED, live)


def test_samples_that_know_the_evening_are_not_traded_for_the_morning():
    samples, live = day(0, 2000, rise=6), day(1, 2000, rise=6)
    with_samples, without = (earned(learner_of(PACED, each), live) for each in (samples, None))
    assert with_samples > 0.98 * optimum(PACED, live) > 1.1 * without


@cache
def with_no_samples():
    return earned(learner_of(PACED, None), day(1, 2000))


@pytest.mark.parametrize("misleading", [{"rise": 6, "worth": 0.3}, {"first": 0.7}, {"last": 0.2}])
def test_samples_whose_timing_the_traffic_refutes_stop_costing(misleading):
    assert earned(learner_of(PACED, day(0, 2000, **misleading)), day(1, 2000)) > 0.985 * with_no_samples()


def test_with_good_samples_learning_costs_next_to_nothing():
    samples, days = day(0, 6000), [day(seed, 2000) for seed in range(1, 5)]
    fixed = trained_on(PACED, samples)
    learned = sum(earned(learner_of(PACED, samples), live) for live in days)
    assert learned > 0.997 * sum(period(PACED, fixed, live).value for live in days)


def test_a_change_in_the_middle_of_a_period_is_followed():
    live = day(1, 600, last=0.3) + day(2, 1400, worth=0.4, first=0.3)
    fixed = period(PACED, trained_on(PACED, day(0, 2000)), live).value
    assert earned(learner_of(PACED, day(0, 2000)), live) > 1.01 * fixed


def test_like_periods_add_up_and_unlike_ones_fall_away():
    def sizes(*worths):
        sources = [
            Traffic.evenly(batch_of(day(k, 2000, worth), PACED), 2000) for k, worth in enumerate(worths)
        ]
        return pool(PACED, sources, np.random.default_rng(0)).sizes

    assert sizes(1, 1, 1) == pytest.approx([2000, 1600, 1280], rel=0.05)
    assert sizes(1, 3, 1) == pytest.approx([2000, 0, 1280], abs=60)


def test_a_mid_period_policy_serves_the_next_period_at_a_whole_periods_prices():
    learner = Learner(PACED, None)
    earned(learner, day(0, 2000))
    probe = [offer((1, {"a": 1.0}))]
    price = ranking_of(learner.policy, PACED, probe, LedgerView(np.zeros(1), 0, period=2)).price
    assert price == pytest.approx(trained_on(PACED, day(0, 2000)).arrays["pacing/price"], rel=0.1)


@pytest.mark.parametrize("scale", [20, 1 / 20])
def test_without_learning_the_plan_for_machines_is_scaled_by_the_load_so_far(scale):
    spec = spec_of(1500, {f"m{j}": {} for j in range(6)}, mode="paced", problem="load_balancing")
    live = jobs(1, 1500, 1)
    assert period(spec, trained_on(spec, jobs(0, 300, scale)), live).used.max() < 1.06 * optimum(spec, live)


def test_a_backtest_carries_what_was_learned_from_period_to_period():
    periods = [day(k, 1000, rise=6) for k in range(3)]
    spec = spec_of(1000, {"a": 150}, mode="paced")
    found = run_backtest(
        spec, samples_of(day(9, 1000, 0.1), spec), periods, only=["paced", "learning", "cold"]
    )
    for name in ("learning", "cold"):
        first, _, third = (
            log.batch.value[chosen[chosen >= 0]].sum() / optimum(spec, log.requests)
            for log, chosen in found.results[name].periods
        )
        assert third > max(0.96, first + 0.05)
    assert found.results["learning"].objective > found.results["paced"].objective


def test_refits_are_few_whatever_progress_callers_state():
    for progress_at in (lambda count: count / 10**6, lambda count: 1.0, lambda count: 0.0):
        due, refits = Due(), 0
        for count in range(8, 10**6, 97):
            if due.is_reached(PACED, progress_at(count), count, 0):
                due, refits = next_due(count / 10**6, count), refits + 1
        assert 15 < refits < 260


amounts = st.sampled_from([0.0, 1e-170, 0.5, 1.0, 1.0, 1e15])
values = st.sampled_from([-1e300, 0.0, 1e-320, 1.0, 2.0, 1e300])
odd_requests = st.builds(
    lambda options, t, progress: Request(offer(*options).options, None, t, progress),
    st.lists(st.tuples(values, st.dictionaries(st.sampled_from("ab"), amounts)), max_size=2),
    st.none() | st.integers(0, 200),
    st.none() | st.sampled_from([0.0, 0.3, 1.0]),
)


@pytest.mark.parametrize("problem", ["allocation", "packing_covering", "load_balancing"])
@given(st.lists(odd_requests, min_size=1, max_size=4), st.lists(odd_requests, max_size=3))
@settings(max_examples=15)
def test_any_valid_traffic_is_learned_from_without_a_numerical_fault(problem, live, samples):
    limits = {"a": {"max": 9, "min": 5} if problem == "packing_covering" else 9, "b": {}}
    spec = spec_of(100, limits, mode="paced", problem=problem, learn=True)
    learner = learner_of(spec, samples or None)
    for _ in range(2):
        earned(learner, (live * 30)[:30])
        ranking = ranking_of(learner.policy, spec, live, LedgerView(np.zeros(2), 0))
        json.dumps(ranking.price.tolist(), allow_nan=False)
