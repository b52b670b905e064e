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
    found = guarantee_of(LARGE | {"owed": {"min": 2 * 10**6}}, problem="packing_covering", delta=0.01)
    assert (found["applies"], found["resource"]) == (True, "owed")
    assert found["epsilon"] == pytest.approx(math.sqrt(192 * math.log(8 * 4 / 0.01) / 1e6), rel=0.01)


def test_without_limits_there_is_no_budget_to_name():
    found = guarantee_of({"free": {}})
    assert (found["resource"], found["budget"], found["epsilon"]) == (None, None, None)
