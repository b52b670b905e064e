"""The best plan for requests that are all known: exactly where that is quick, and otherwise a bound."""

from dataclasses import dataclass, replace

import numpy as np

from service.core.arrays import Floats
from service.core.batch import Batch
from service.core.spec import Problem
from service.solvers import lp
from service.solvers.dual import Dual
from service.solvers.reach import closest_plan

EXACT_UP_TO_OPTIONS = 35_000
EXACT_WITHIN_SECONDS = 10.0
# Each solve starts from the last, and less smoothing gives a tighter bound.
SMOOTHINGS = (0.02, 0.004, 0.0008)


@dataclass(frozen=True)
class Hindsight:
    objective: float  # no plan does better
    exact: bool  # and a fractional plan does as well
    price: Floats  # by resource
    share: Floats  # by option
    infeasible: bool = False  # proved: no plan serves every request within the limits


def hindsight(problem: Problem, requests: Batch, upper: Floats, lower: Floats) -> Hindsight:
    if len(requests.value) <= EXACT_UP_TO_OPTIONS:
        solution = lp.solve(problem, requests, upper, lower, EXACT_WITHIN_SECONDS)
        if solution.status == "optimal":
            return Hindsight(solution.objective, True, solution.price, solution.share)
        infeasible = solution.status == "infeasible"
    else:
        infeasible = False
    found = bound(problem, requests, upper, lower)
    if problem == "allocation" or not (infeasible or proves_infeasible(requests, upper, lower)):
        return found
    if problem == "packing_covering":
        # What is left to bound is a plan that keeps the budgets but may refuse, and fall short.
        relaxed = hindsight("allocation", requests, upper, np.zeros(len(lower)))
        found = replace(found, objective=relaxed.objective)
    return replace(found, infeasible=True)


def bound(problem: Problem, requests: Batch, upper: Floats, lower: Floats) -> Hindsight:
    """Weak duality certifies the bound at any prices, however well the solver did."""
    dual = Dual(problem, requests, upper, lower)
    prices = [dual.solve()]
    for smoothing in SMOOTHINGS[1:]:
        prices.append(dual.solve(prices[-1], smoothing))
    tightest = max if problem == "load_balancing" else min
    price = tightest(prices, key=dual.bound)
    return Hindsight(dual.bound(price), False, price, dual.shares(prices[-1], SMOOTHINGS[-1]))


def proves_infeasible(requests: Batch, upper: Floats, lower: Floats) -> bool:
    if (np.bincount(requests.resource, requests.amount, len(lower)) < lower * (1 - 1e-9)).any():
        return True
    return closest_plan(requests, upper, lower) is not None
