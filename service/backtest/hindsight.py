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
# HiGHS is slow where thousands of options share each limit.
SIFTED_FROM_OPTIONS, OPTIONS_A_LIMIT = 2_000, 200
_CERTAIN = 1e-9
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
        has_few_limits = len(requests.value) > max(SIFTED_FROM_OPTIONS, OPTIONS_A_LIMIT * len(upper))
        if problem == "allocation" and has_few_limits and (sifted := _sifted(requests, upper)):
            return sifted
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


def bound_near(
    problem: Problem, requests: Batch, upper: Floats, lower: Floats, price: Floats
) -> float | None:
    """A bound on the value, from the prices of nearly the same limits. None if no plan meets these."""
    if problem != "allocation" and ((lower > upper).any() or proves_infeasible(requests, upper, lower)):
        return None
    dual, prices = Dual(problem, requests, upper, lower), [price]
    for smoothing in SMOOTHINGS[1:]:
        prices.append(dual.solve(prices[-1], smoothing))
    # An exact solver may leave a speck of a price on a resource that has no limit.
    return min(dual.bound(np.where(np.isfinite(upper), each, np.minimum(each, 0))) for each in prices)


def _sifted(requests: Batch, upper: Floats) -> Hindsight | None:
    """Keep the bound's clear choices, and solve the close calls exactly. None unless that proves optimal."""
    nothing = np.zeros(len(upper))
    share = bound("allocation", requests, upper, nothing).share
    is_close = np.zeros(len(requests), np.bool_)
    is_close[requests.request_of_option[(share > _CERTAIN) & (share < 1 - _CERTAIN)]] = True
    share = np.where(is_close[requests.request_of_option], 0.0, share.round())
    dual = Dual("allocation", requests, upper, nothing)
    if ((left := upper - dual.use(share)) < 0).any():
        return None
    rest = lp.solve("allocation", requests.take(is_close.nonzero()[0]), left, None, EXACT_WITHIN_SECONDS)
    share[is_close[requests.request_of_option]] = rest.share
    value, price = float(share @ requests.value), np.where(np.isfinite(upper), rest.price.clip(min=0), 0.0)
    is_proven = rest.status == "optimal" and dual.bound(price) <= value * (1 + _CERTAIN)
    return Hindsight(value, True, price, share) if is_proven else None


def proves_infeasible(requests: Batch, upper: Floats, lower: Floats) -> bool:
    if (np.bincount(requests.resource, requests.amount, len(lower)) < lower * (1 - 1e-9)).any():
        return True
    return closest_plan(requests, upper, lower) is not None
