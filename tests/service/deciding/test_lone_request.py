"""A lone request takes a path without NumPy, which must send the ledger the very same bytes."""

import random
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.core.amounts import canonical
from service.core.batch import flatten
from service.core.coins import request_keys
from service.core.defaults import make_spec
from service.core.request import Option, Request
from service.core.spec import Resource
from service.deciding.proposals import propose_many, propose_one
from service.policy.policy import Policy
from service.training.training import train

RESOURCES = {"a": Resource(Decimal(30)), "b": Resource(Decimal(20)), "free": Resource()}

# Many values and amounts lie near the trained prices, where the noise decides.
values = st.sampled_from([0.0, -1.0, 1e-300, 1e308]) | st.floats(0.9, 1.1) | st.floats(0, 3)
amounts = st.just(1.0) | st.floats(0, 2) | st.decimals(0, 10**15, places=12).map(canonical)
options = st.builds(
    Option, st.text(max_size=3), values, st.dictionaries(st.sampled_from(list(RESOURCES)), amounts)
)
requests = st.builds(
    Request,
    st.lists(options, max_size=6),
    st.text(max_size=4),
    st.none() | st.integers(0, 150),
    st.none() | st.floats(0, 1),
    st.none() | st.integers(1, 3),
)


def trained(value_of, **stated):
    rng, spec = random.Random(0), make_spec(100, RESOURCES, seed=5, **stated)
    samples = [
        Request([Option(name, value_of(rng), {name: 1.0}) for name in "ab"], t=k % 100) for k in range(200)
    ]
    return spec, Policy(spec, train(spec, flatten(samples, spec).batch).arrays)


@pytest.mark.parametrize(
    "setting",
    [
        {"value_of": lambda rng: rng.uniform(0.95, 1.05)},
        {"value_of": lambda rng: rng.uniform(0, 2), "burn_in": 0.0},
        {"value_of": lambda rng: 0.0},
    ],
    ids=["near ties", "every position", "no value"],
)
def test_a_lone_request_is_proposed_as_it_would_be_in_a_batch(setting):
    spec, policy = trained(**setting)

    @given(requests)
    @settings(max_examples=200)
    def check(request):
        flat = flatten([request], spec)
        ranking = policy.rank([request], flat, request_keys([request], spec.seed), None, 0.0)
        together = propose_many([request], [7], flat, ranking, b"")
        alone = propose_one(request, 7, policy.shortcut_for_lone(request), spec)
        assert (alone.packed, alone.preferred) == (together.packed, together.preferred)

    check()


@pytest.mark.parametrize(
    "stated", [{"mode": "paced"}, {"mode": "strict", "algorithm": "resolve"}, {"problem": "load_balancing"}]
)
def test_policies_that_the_short_path_does_not_know_never_take_it(stated):
    _, policy = trained(random.Random.random, **stated)
    assert policy.shortcut_for_lone(Request([], "x")) is None
