"""Lemma 3.3: the live run, scaled by p, tracks the simulation."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from msgspec.structs import replace

from service.core.batch import NO_OPTION, concatenate
from service.policy.policy import Policy
from tests.support.paper import batch_of, offer, spec_of, trained_on

ETA, DELTA = 0.5, 0.25


class Properties(NamedTuple):
    expectation: bool
    second_moment: bool
    deviation: bool


def lemma(spec, outcomes, p, trials, history_shift=0):
    """Request t is `outcomes[0][t]` or `outcomes[1][t]`, by a fair coin. f is 1 for a request's first option.

    Given the history, the live mean is over both outcomes. Its coins are drawn, which only adds to the error.
    """
    rng, n = np.random.default_rng(0), spec.horizon
    both = concatenate([batch_of(outcome, spec) for outcome in outcomes])
    live, simulated = np.zeros(trials), np.zeros(trials)
    for trial in range(trials):
        spec = replace(spec, seed=trial)
        previewed = rng.choice(n, round(p * n), replace=False)
        trained = trained_on(spec, [outcomes[rng.integers(2)][t] for t in previewed])
        policy, run = Policy(spec, trained.arrays), trained.simulation.run
        keys = rng.integers(2**64, size=2 * n, dtype=np.uint64)
        positions = policy.pairing.positions(both.t, keys) + history_shift
        decisions = both.best(policy.histories.scores(both, positions, keys).score)
        served_p = (len(previewed) - run.first_position) / n  # Algorithm 3 serves from half of the samples
        live[trial] = served_p * first_options(both, decisions) / 2
        simulated[trial] = first_options(trained.simulation.shuffled, run.decisions)
    gap = live - simulated
    assert simulated.mean() > 0
    return Properties(
        abs(gap.mean()) <= 3.5 * gap.std(ddof=1) / math.sqrt(trials),
        np.mean(gap**2) <= 2 * simulated.mean(),
        np.mean(np.abs(gap) > 5 * math.log(1 / DELTA) / ETA + ETA * simulated) <= 2 * DELTA,
    )


def first_options(requests, decisions):
    return np.sum((decisions != NO_OPTION) & (decisions == requests.option_start[:-1]))


BOXES = {
    "resolve": {"algorithm": "resolve"},
    "krtv": {"algorithm": "krtv"},
    "exponential_pricing": {"opt_estimate": 50.0, "epsilon": 0.2},
    "experts": {"problem": "packing_covering"},
    "experts in Algorithm 3": {"problem": "load_balancing"},
}


@pytest.mark.parametrize("p", [1, 0.5])
@pytest.mark.parametrize("box", BOXES)
def test_the_live_run_tracks_the_simulation(box, p):
    samples, trials = (24, 12) if box == "krtv" else (80, 30)
    n = round(samples / p)
    outcomes = [
        [offer((worth * (1 + t / n), {"a": size}), (1, {"b": 0.3 + 0.7 * t / n}), t=t) for t in range(n)]
        for worth, size in ((0.7, 1.0), (2, 0.6))
    ]
    limit = {"max_use": 1} | ({} if "3" in box else {"max": 0.3 * n})
    spec = spec_of(n, {"a": limit, "b": limit}, **BOXES[box])
    assert lemma(spec, outcomes, p, trials) == (True, True, True)


def private_resources(box, n):
    """Each request has resources of its own, so that its own sample is all that can change its decision."""
    stated, budget = {
        "resolve": ({"algorithm": "resolve", "mode": "independent", "burn_in": 0.0}, 0.9),
        "krtv": ({"algorithm": "krtv"}, 1.12),
        "exponential_pricing": (
            {"algorithm": box, "mode": "independent", "opt_estimate": 1.0, "epsilon": 0.9},
            2,
        ),
        "experts": ({"problem": "packing_covering", "epsilon": 0.2}, 2),
    }[box]
    names = [[f"a{t}", f"b{t}"] if box == "experts" else [f"a{t}"] for t in range(n)]
    resources = {name: {"max": budget, "max_use": 1} for own in names for name in own}
    requests = [
        offer(*[(1, {name: 0.9 + 0.1 * k}) for k, name in enumerate(names[t])], t=t) for t in range(n)
    ]
    return spec_of(n, resources, **stated), [requests, requests]


@pytest.mark.parametrize(
    ("box", "n"), [("resolve", 4), ("krtv", 16), ("exponential_pricing", 60), ("experts", 60)]
)
def test_the_check_fails_when_the_history_includes_the_requests_own_sample(box, n):
    spec, outcomes = private_resources(box, n)
    assert lemma(spec, outcomes, 1, 12) == (True, True, True)
    leaked = lemma(spec, outcomes, 1, 12, history_shift=1)
    assert not leaked.expectation
    if box == "experts":  # here the leak flips every decision
        assert leaked == (False, False, False)
