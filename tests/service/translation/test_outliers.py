"""One arbitrary sample among healthy ones never breaks a training, nor ruins a policy in silence."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from service.core.request import Request
from service.core.samples import gather_samples
from service.core.view import LedgerView
from service.policy.policy import Policy
from service.training.training import problem_of
from service.translation.outliers import temper
from tests.support.paper import batch_of, offer, period, ranking_of, spec_of, trained_on

LIMITS = {"allocation": 60, "packing_covering": {"min": 150, "max": 400}, "load_balancing": {}}

magnitudes = st.sampled_from([0.0, 5e-324, 1e-170, 1e-35, 1e-9, 0.5, 1.0, 12.0, 59.0, 399.0, 1e6, 1e15])
values = magnitudes | st.sampled_from([-1e308, -1e9, -1.0, 1e21, 1e308]) | st.floats(-1e3, 1e4)
uses = st.dictionaries(st.sampled_from("ab"), magnitudes | st.floats(0, 500))
odd_samples = st.builds(
    lambda options, t, progress: Request(offer(*options).options, None, t, progress),
    st.lists(st.tuples(values, uses), max_size=3),
    st.none() | st.integers(0, 2**53 - 1),
    st.none() | st.floats(0, 1),
)


def healthy(problem, seed, count):
    rng = np.random.default_rng(seed)
    exchange = [(3.0, {})] if problem == "packing_covering" else []
    return [
        offer(*[(rng.uniform(1, 3), {name: rng.uniform(0.5, 1.5)}) for name in "ab"], *exchange)
        for _ in range(count)
    ]


def merit(spec, trained):
    """Higher is better: the value, the least delivery, or one over the makespan."""
    ledger = period(spec, trained, healthy(spec.problem, 1, 600))
    if spec.problem == "load_balancing":
        return 1 / ledger.used.max()
    return ledger.value if spec.problem == "allocation" else ledger.used.min()


@pytest.mark.parametrize("mode", ["independent", "paced"])
@pytest.mark.parametrize("problem", LIMITS)
def test_one_arbitrary_sample_does_little_harm(problem, mode):
    spec = spec_of(600, dict.fromkeys("ab", LIMITS[problem]), problem=problem, mode=mode)

    @cache
    def usual(count):
        return merit(spec, trained_on(spec, healthy(problem, 0, count)))

    @given(odd_samples, st.sampled_from([100, 600]))
    @example(offer((1e4, {"a": 59.0, "b": 59.0})), 100)
    @example(offer((1.0, {"a": 399.0})), 100)
    @settings(max_examples=25)
    def check(odd, count):
        trained = trained_on(spec, [*healthy(problem, 0, count), odd])
        json.dumps(trained.report, allow_nan=False)
        policy = Policy(spec, trained.arrays)
        live = healthy(problem, 2, 5)
        assert np.isfinite(ranking_of(policy, spec, live, LedgerView(np.zeros(2), 0)).price).all()
        assert np.isfinite(policy.planned_use(1.0)).all()
        assert merit(spec, trained) > 0.6 * usual(count)

    check()


def test_one_priceless_sample_is_valued_as_the_third_best_where_it_could_set_the_price():
    spec = spec_of(1000, {"a": 100}, mode="independent")
    samples = batch_of([offer((value, {"a": 1.0})) for value in (1e9, 9, 8, 7, 6, 5)], spec)
    assert temper(samples, spec, weight=100).batch.value == pytest.approx([8, 8, 8, 7, 6, 5])
    assert temper(samples, spec, weight=1).batch.value.tolist() == samples.value.tolist()


def test_strict_mode_takes_its_samples_as_they_are():
    spec = spec_of(100, {"a": 10}, algorithm="resolve")
    simulation = trained_on(spec, [offer((1, {"a": 1.0}))] * 9 + [offer((1e9, {"a": 50.0}))]).simulation
    assert simulation.tempered.batch is simulation.shuffled


@pytest.mark.parametrize("stray", [0.0, 4e9, 1e300])
def test_one_stray_timestamp_does_not_move_the_others(stray):
    times = [1.9e9 + 60 * minute for minute in range(101)]
    samples = [Request([], time=time) for time in (*times, stray)]
    spec = spec_of(100, {})
    progress = problem_of(spec, gather_samples([samples], spec)).samples.progress
    assert progress.tolist() == [minute / 100 for minute in range(101)] + [1.0 if stray else 0.0]
