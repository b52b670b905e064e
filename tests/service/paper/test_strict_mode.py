"""With large budgets, strict mode comes as close to the optimum as the paper promises."""

import math

import numpy as np
import pytest
from msgspec.structs import replace
from numpy.random import default_rng

from service.paper.algorithm3_load_balancing import estimate
from service.policy.policy import Policy
from tests.support.paper import (
    deliveries,
    flexible_first,
    offer,
    optimum,
    period,
    rising_values,
    spec_of,
    trained_on,
)
from tests.support.surveys import surveyed


def test_pricing_queries_alone_earn_nine_tenths_of_the_optimum():
    buyers, live = (rising_values(default_rng(seed), 12_000, "a") for seed in (0, 1))
    best = optimum(spec_of(12_000, {"a": 5000}), live)
    spec = spec_of(12_000, {"a": 5000}, opt_estimate=best / 2, beta=2.0, epsilon=0.03)
    assert period(spec, surveyed(spec, buyers)[0], live).value / best >= 0.92


def test_krtv_averages_085_on_500_requests():
    shares = []
    for seed in range(3):
        spec, rng = spec_of(500, {"a": 250}, epsilon=0.05, seed=seed), default_rng(seed)
        samples, live = rising_values(rng, 500, "a"), rising_values(rng, 500, "a")
        shares.append(period(spec, trained_on(spec, samples), live).value / optimum(spec, live))
    assert np.mean(shares) >= 0.85


def test_load_balancing_keeps_room_for_the_jobs_that_come_last():
    jobs = flexible_first(30_000, 3)
    greedy = dict.fromkeys(["m0", "m1", "m2"], 0)
    for job in jobs:
        greedy[min((name for option in job.options for name in option.use), key=greedy.get)] += 1
    assert max(greedy.values()) / 10_000 == pytest.approx(1.67, abs=0.01)

    spec = spec_of(30_000, {name: {} for name in greedy}, problem="load_balancing")
    load = period(spec, trained_on(spec, jobs), jobs).used
    assert load.sum() == 30_000
    assert load.max() / 10_000 <= 1.05


def test_algorithm_3_estimates_on_one_half_and_serves_from_the_other():
    spec = spec_of(400, {"a": {}, "b": {}}, problem="load_balancing", epsilon=0.3, delta=0.1)
    trained = trained_on(spec, [offer((0, {"a": 2.0}), (0, {"b": 2.0}), t=t) for t in range(200)])
    keys = default_rng(0).integers(2**64, size=400, dtype=np.uint64)
    assert Policy(spec, trained.arrays).pairing.positions(np.arange(400), keys).min() == 100
    assert trained.report["guarantee"]["budget"] == pytest.approx(200)
    by_hand = 2 * (200 + 144 / 0.25 / 0.1 * math.log(16 * 2 / 0.1)) / 0.9
    assert estimate(trained.simulation.setup, 400) == pytest.approx(by_hand)


@pytest.mark.parametrize("p", [1, 0.5])
def test_packing_covering_meets_both_sides_within_three_epsilon(p):
    rng = default_rng(0)
    limits = {
        "a": {"min": 1000, "max": 1050},
        "b": {"min": 1000},
        "c": {"max": 400},
        "d": {"min": 500, "max": 600},
    }
    spec = spec_of(5000, limits, problem="packing_covering")
    past, live = deliveries(rng, 5000, "abcd"), deliveries(rng, 5000, "abcd")
    used = period(
        spec, trained_on(spec, [past[t] for t in rng.permutation(5000)[: int(p * 5000)]]), live
    ).used
    assert (used <= (1 + 3 * spec.epsilon) * spec.upper).all()
    assert (used >= (1 - 3 * spec.epsilon) * spec.lower).all()


def test_when_only_the_unsampled_requests_arrive_the_horizon_counts_only_them():
    rng = default_rng(0)
    everyone = [replace(request, t=None) for request in rising_values(rng, 9000, "a")]
    sampled = rng.permutation(9000) < 3000
    samples, live = ([everyone[t] for t in chosen.nonzero()[0]] for chosen in (sampled, ~sampled))
    best = optimum(spec_of(6000, {"a": 2500}), live)
    right, wrong = (
        spec_of(horizon, {"a": 2500}, opt_estimate=best / 2, beta=2.0) for horizon in (6000, 9000)
    )
    assert period(right, trained_on(right, samples), live).value / best >= 0.88
    assert period(wrong, trained_on(wrong, samples), live).value / best < 0.8
