"""Paced mode: prices that respond to the ledger and to progress through the period.

See docs/internals/pacing.md.
"""

import numpy as np

from service.core.arrays import Arrays
from service.core.spec import Spec
from service.core.traffic import Folds, Traffic
from service.pacing import curves, machines, tabulate
from service.pacing.pacer import Charges, Pacer, one_use_each, progress_of
from service.pacing.price_plan import Plan, Start, plan_traffic

__all__ = [
    "Charges",
    "Pacer",
    "Plan",
    "Start",
    "fit",
    "one_use_each",
    "plan_traffic",
    "progress_of",
    "restore",
]


def fit(
    spec: Spec, traffic: Traffic, plan: Plan, rng: np.random.Generator, folds: Folds | None = None
) -> Arrays:
    if spec.problem == "load_balancing":
        return machines.fit(spec, traffic, plan)
    return tabulate.fit(spec, traffic, plan, rng, folds or Folds.none(len(spec.resources)))


def restore(spec: Spec, arrays: Arrays, price_factor: float = 1.0) -> Pacer:
    """The spec is today's: its limits and horizon may have changed, and it may have gained resources."""
    if spec.problem == "load_balancing":
        return Pacer(
            spec,
            machines.Weights(spec, arrays) if price_factor else machines.EarliestFinish(len(spec.resources)),
        )
    return Pacer(spec, curves.Curves(spec, arrays, price_factor))
