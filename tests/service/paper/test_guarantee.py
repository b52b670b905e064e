import json
import math

import pytest

from tests.support.paper import offer, spec_of, trained_on

LARGE = {"roomy": 10**9, "tight": 2 * 10**7, "free": {}}


def guarantee_of(resources, horizon=4, **stated):
    samples = [offer((1, dict.fromkeys(resources, 2.0)))] * 4
    found = trained_on(spec_of(horizon, resources, **stated), samples).report["guarantee"]
    assert list(json.loads(json.dumps(found, allow_nan=False))) == [
        "applies", "theorem", "resource", "budget", "epsilon", "detail",
    ]  # fmt: skip
    return found


@pytest.mark.parametrize("p", [1, 0.1])
def test_the_smallest_budget_sets_the_smallest_epsilon(p):
    found = guarantee_of(LARGE, horizon=round(4 / p))
    assert (found["applies"], found["resource"], found["budget"]) == (True, "tight", 1e7)
    needed = 40 * math.log(2 * 3 / found["epsilon"]) / p / found["epsilon"] ** 2
    assert 0.97e7 < needed <= 1e7
    assert "not explicit" in found["detail"]


def test_the_reported_epsilon_is_where_the_theorem_starts_to_apply():
    smallest = guarantee_of(LARGE)["epsilon"]
    assert guarantee_of(LARGE, epsilon=smallest)["applies"]
    assert not guarantee_of(LARGE, epsilon=0.98 * smallest)["applies"]


@pytest.mark.parametrize("budget", [0, 120])
def test_a_small_budget_supports_no_epsilon(budget):
    found = guarantee_of({"seats": budget})
    assert (found["applies"], found["epsilon"]) == (False, None)
    assert "Theorem 4.1" in found["theorem"]


@pytest.mark.parametrize(
    ("stated", "reason"),
    [
        ({"mode": "independent"}, "No theorem"),
        ({"on_exhaustion": "next_best"}, "must be stop"),
        ({"burn_in": 0.5}, "burn_in"),
        ({"horizon": 2}, "p is 2"),
        ({"problem": "packing_covering", "on_exhaustion": "skip"}, "must be exceed"),
        ({"problem": "packing_covering", "delta": 0.5}, "delta"),
        ({"problem": "load_balancing"}, "no max"),
    ],
)
def test_a_departure_from_the_paper_is_named(stated, reason):
    found = guarantee_of(LARGE, **stated)
    assert not found["applies"]
    assert reason in found["detail"]


def test_a_minimum_counts_as_a_budget():
    limits = {"roomy": 10**9, "free": {}, "other": {}, "owed": {"min": 2 * 10**6}}
    found = guarantee_of(limits, horizon=2 * 10**6, problem="packing_covering", epsilon=0.5, delta=0.01)
    assert (found["resource"], found["budget"]) == ("owed", 1e6)
    assert "no plan" not in found["detail"]


@pytest.mark.parametrize(("minimum", "applies"), [(9_000, True), (10**6, False)])
def test_no_theorem_covers_targets_that_the_samples_cannot_meet(minimum, applies):
    spec = spec_of(10_000, {"owed": {"min": minimum}}, problem="packing_covering", epsilon=0.5, delta=0.01)
    found = trained_on(spec, [offer((1, {"owed": 1.0}))] * 10_000).report["guarantee"]
    assert (found["applies"], "no plan" in found["detail"]) == (applies, not applies)
    assert found["epsilon"] == pytest.approx(math.sqrt(192 * math.log(8 / 0.01) / minimum), rel=0.01)


def test_without_limits_there_is_no_budget_to_name():
    found = guarantee_of({"free": {}})
    assert (found["resource"], found["budget"], found["epsilon"]) == (None, None, None)
