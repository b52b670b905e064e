import numpy as np
import pytest

from service.core.batch import NO_T
from service.core.errors import Invalid
from service.paper import pricing_queries
from service.policy.policy import Policy
from tests.support.paper import offer, spec_of, trained_on
from tests.support.surveys import surveyed

RESOURCES = {
    "a": {"max": 60, "max_use": 1},
    "b": {"max": 45, "max_use": 0.7},
    "free": {"max_use": 1},
    "none": 0,
}


def buyers(worth, named=True):
    rng = np.random.default_rng(0)
    return [
        offer(
            (worth * rng.random(), {"a": round(rng.uniform(0.1, 1), 9), "free": 1.0}),
            (worth * rng.random(), {"a": 0.1, "b": 0.7}),
            (worth * 9, {"none": 1.0}),
            t=t if named else None,
        )
        for t in range(300)
    ]


@pytest.mark.parametrize(("worth", "closes_early"), [(1, False), (1e6, True)])
@pytest.mark.parametrize("named", [True, False])
def test_a_survey_trains_the_policy_of_full_training_and_serves_the_prices_it_posted(
    worth, closes_early, named
):
    spec = spec_of(300, RESOURCES, opt_estimate=80.0, epsilon=0.1)
    trained, posted = surveyed(spec, buyers(worth, named))
    np.testing.assert_equal(trained.arrays, trained_on(spec, buyers(worth, named)).arrays)
    histories = Policy(spec, trained.arrays).histories
    assert np.array_equal([histories.posted_prices(step) for step in range(300)], posted)
    assert np.isinf(posted[150:]).all() == closes_early
    assert any("Prices closed" in warning for warning in trained.report["warnings"]) == closes_early


def test_a_price_rises_with_use_and_falls_with_time():
    spec = spec_of(300, RESOURCES, opt_estimate=80.0, epsilon=0.1)
    now, bought, later = (
        pricing_queries.prices_at(spec, 300, step, np.array([used, 0, 0, 0]), False)[0]
        for step, used in ((10, 1.0), (10, 2.0), (11, 1.0))
    )
    assert later[0] < now[0] < bought[0]
    assert now[2:].tolist() == [0, np.inf]


def test_an_answer_above_max_use_counts_in_full_and_voids_the_guarantee():
    spec = spec_of(50, {"a": 1e6}, opt_estimate=1.0)
    for amount, applies in ((1.0, True), (2.0, False)):
        trained, _ = surveyed(spec, [offer((1, {"a": amount}))] * 50)
        assert trained.simulation.shuffled.total_use(trained.simulation.run.decisions, 1) == 50 * amount
        assert trained.report["guarantee"]["applies"] == applies


@pytest.mark.parametrize(
    ("stated", "samples", "code"),
    [
        ({}, 100, "unsuitable_algorithm"),
        ({"opt_estimate": 1.0}, 5, "budget_too_small"),
        ({"opt_estimate": 1.0}, 0, "no_samples"),
    ],
)
def test_a_survey_that_cannot_work_does_not_start(stated, samples, code):
    with pytest.raises(Invalid) as refusal:
        pricing_queries.begin(spec_of(100, {"a": 50}, **stated), np.full(samples, NO_T))
    assert refusal.value.code == code
