"""Policies with no simulation behind them: one price for each resource, or before any training none."""

import numpy as np

from service.black_boxes.resolve import NO_NOISE
from service.core.arrays import Arrays, Floats, in_section
from service.core.batch import NO_T
from service.core.spec import Spec
from service.pacing import Pacer
from service.pacing.machines import EarliestFinish
from service.paper.algorithm2_decide import Pairing
from service.policy.policy import Policy


def fixed_price_arrays(price: Floats, typical: float) -> Arrays:
    """As `resolve` would leave them after one sample and one checkpoint."""
    checkpoint = {"position": np.zeros(1, np.int64), "prices": price[None, :], "scale": np.array([typical])}
    return in_section("pairing", Pairing.of(np.array([NO_T]), 0).arrays()) | in_section(
        "histories", checkpoint
    )


def untrained_policy(spec: Spec) -> Policy:
    """Policy 0 of an allocator that learns or admits: first come, first served, or the earliest finish."""
    resources = len(spec.resources)
    plain = spec.changed(algorithm="resolve", mode="independent")
    arrays = {
        **fixed_price_arrays(np.zeros(resources), NO_NOISE if spec.serves_all else 0.0),
        "max_use": np.zeros(resources),
        "plan": np.full((2, resources), np.nan),
    }
    policy = Policy(plain, arrays)
    if spec.problem == "load_balancing":
        policy.pacer = Pacer(spec, EarliestFinish(resources))
    return policy
