"""Prices for a known set of requests: the dual of their LP, smoothed so that L-BFGS-B can solve it.

Each request's maximum over its options becomes tau log sum exp(score / tau). The gradient is then
each budget less its expected use under softmax choice, so one step costs two sparse products.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from service.core.arrays import Floats, sums
from service.core.batch import Batch
from service.core.spec import Problem
from service.solvers.smoothing import SMOOTHING, highest, stakes, typical_value

# Stop when every resource's use is this close to its budget, as a share of the root of its summed
# squared use. Sampling alone moves it by about that root.
TOLERANCE = 0.01
MAX_STEPS = 200
# Where every request is served a target may be out of reach. Its price stops at this many typical
# values for a typical use.
PRICE_BOUND = 100.0
LEAST_WEIGHT = 1e-6
# In typical values. Anything larger wins anyway, and would cost the objective its precision.
_VALUE_BOUND = 1e7
_LEAST_TAU = 1e-9
# An option that leads by this many temperatures loses about once in a billion times.
_CLEAR_TAUS = 20.0


class Dual:
    """One LP. A price is positive where a `max` binds and negative where a `min` does.

    In load balancing the prices are the machines' weights, and limits are ignored. The weights average 1
    over the machines that some option uses, and are 0 for the rest.
    """

    def __init__(
        self,
        problem: Problem,
        requests: Batch,
        upper: Floats,
        lower: Floats,
        weight: Floats | None = None,
    ) -> None:
        """A request counts `weight` times."""
        from scipy.sparse import csr_array  # serving never needs SciPy, which is slow to import

        self.problem, self.requests, self.upper, self.lower = problem, requests, upper, lower
        self.typical = typical_value(problem, requests)
        self._unit = self.typical or 1.0
        shape = (len(requests.value), len(upper))
        use_start = requests.use_start.astype(np.int32 if len(requests.amount) < 2**31 else np.int64)
        self._use: Any = csr_array((requests.amount, requests.resource, use_start), shape)
        self._use_by_resource = self._use.T
        self._is_yes_or_no = problem == "allocation" and requests.has_one_option_each
        self._weight = np.ones(len(requests)) if weight is None else weight
        weighted = (
            requests.amount
            if weight is None
            else requests.amount * weight.repeat(np.diff(requests.use_start[requests.option_start]))
        )
        self._squares = np.bincount(requests.resource, weighted**2, len(upper))
        self._offered = np.bincount(requests.resource, weighted, len(upper))
        self.seen = self._offered > 0
        self._uses_a_unit = self._offered / np.where(
            self.seen, np.bincount(requests.resource, weighted * requests.amount, len(upper)), 1.0
        )
        self._stake = stakes(problem, requests, self.typical) / self._unit
        self._value = self._scaled_values()

    def solve(
        self,
        start: Floats | None = None,
        smoothing: float = SMOOTHING,
        steps: int = MAX_STEPS,
        evenness: float = 0.0,
    ) -> Floats:
        """The prices at which softmax choice meets the limits. For a small `smoothing`, start near them.

        `evenness` draws machines' weights together: it takes that many standard deviations of load to
        raise one by a factor of e.
        """
        start = np.zeros(len(self.upper)) if start is None else start
        if self.problem == "load_balancing":
            return self._weights(start, self._tau(smoothing), steps, evenness)
        return self._prices(start, self._tau(smoothing), steps)

    def shares(self, price: Floats, smoothing: float = SMOOTHING) -> Floats:
        """How often each option is chosen, weight included: a plan that nearly meets the limits."""
        return self._softmax(price / self._unit, self._tau(smoothing))[1]

    def use(self, shares: Floats) -> Floats:
        """Each resource's use under a fractional plan."""
        return np.asarray(self._use_by_resource @ shares, np.float64)

    def bound(self, price: Floats) -> float:
        """By weak duality, at any prices: no plan has more value, or a smaller makespan."""
        requests = self.requests
        if self.problem == "load_balancing":
            least = -highest(requests, -(self._use @ price))
            return float(_finite(least) @ self._weight / price.sum()) if price.any() else 0.0
        floor = 0.0 if self.problem == "allocation" else -np.inf
        score = np.where(self._value > -np.inf, requests.value - self._use @ price, -np.inf)
        best = highest(requests, score, floor)
        limit = np.where(price > 0, self.upper, self.lower)
        return float(_finite(best) @ self._weight + price @ limit)

    def _scaled_values(self) -> Floats:
        """In typical values, and -inf for an option that no best plan takes."""
        requests, bound = self.requests, _VALUE_BOUND * self._unit
        if self.problem == "load_balancing":
            return np.zeros(len(requests.value))
        if self.problem == "packing_covering":
            regret = requests.value - highest(requests, requests.value)[requests.request_of_option]
            return np.maximum(regret, -bound) / self._unit
        value = np.clip(requests.value, 0.0, bound) / self._unit
        value[requests.value <= 0] = -np.inf
        if not self.upper.all():
            value[self._use @ (self.upper == 0).astype(np.float64) > 0] = -np.inf
        return value

    def _tau(self, smoothing: float) -> Floats:
        return smoothing * np.maximum(self._stake, _LEAST_TAU)

    def _softmax(self, price: Floats, tau: Floats) -> tuple[float, Floats]:
        """The requests' smoothed surplus, and each option's share."""
        owner, refusing = self.requests.request_of_option, self.problem == "allocation"
        share = self._use @ price
        np.subtract(self._value, share, out=share)
        if self._is_yes_or_no:
            return self._logistic(share, tau)
        top = highest(self.requests, share, 0.0 if refusing else -1e300)
        share -= top[owner]
        share *= (1 / tau)[owner]
        np.exp(np.maximum(share, -60.0, out=share), out=share)
        total = sums(owner, share, len(tau))
        if refusing:
            total += np.exp(np.maximum(-top / tau, -60.0))
        else:
            top[total == 0], total[total == 0] = 0.0, 1.0
        share *= (self._weight / total)[owner]
        return float(self._weight @ (top + tau * np.log(total))), share

    def _logistic(self, gain: Floats, tau: Floats) -> tuple[float, Floats]:
        """Softmax between one option and refusing it. Only the close calls need an exponential."""
        close = (np.abs(gain) < _CLEAR_TAUS * tau).nonzero()[0]
        tau = tau[close]
        lean = gain[close] / tau
        odds = np.exp(lean)
        share, surplus = (gain > 0).astype(np.float64), np.maximum(gain, 0.0)
        share[close], surplus[close] = odds / (1 + odds), tau * np.log(1 + odds)
        share *= self._weight
        return float(self._weight @ surplus), share

    def _prices(self, start: Floats, tau: Floats, steps: int) -> Floats:
        """One variable for each `max` that could bind, and one for each `min`."""
        closed = (self.upper == 0) & (self.problem == "allocation")
        capped = ((self.upper < self._offered) & ~closed).nonzero()[0]
        owed = (self.seen & (self.lower > 0)).nonzero()[0]
        resource = np.concatenate([capped, owed])
        sign = np.repeat([1.0, -1.0], [len(capped), len(owed)])
        limit = np.concatenate([self.upper[capped], self.lower[owed]])
        step = sign / np.sqrt(self._squares[resource])
        most = np.full(len(resource), np.inf)
        if self.problem != "allocation":
            most = PRICE_BOUND * self._uses_a_unit[resource] / np.abs(step)

        def prices(point: Floats) -> Floats:
            return sums(resource, point * step, len(self.upper))

        def objective(point: Floats) -> tuple[float, Floats]:
            surplus, shares = self._softmax(prices(point), tau)
            return surplus + (point * step) @ limit, step * (limit - self.use(shares)[resource])

        first = np.clip(start[resource], -1e100 * self._unit, 1e100 * self._unit) / self._unit / step
        price = prices(_minimise(objective, first, 0.0, most, steps))
        # No request shows the size of a use here, so take the least that could add up to the `min`.
        absent = ~self.seen & (self.lower > 0)
        price[absent] = -PRICE_BOUND * self._weight.sum() / self.lower[absent]
        return price * self._unit

    def _weights(self, start: Floats, tau: Floats, steps: int, evenness: float) -> Floats:
        """Only the weights' ratios matter, so the variables are free and are divided by their mean."""
        seen = self.seen.nonzero()[0]
        weights = self.seen.astype(np.float64)
        if not self._stake.any():
            return weights
        stake = self._stake * self._weight
        deviation = float(np.sqrt(stake @ stake / len(seen)))
        step = np.sqrt(SMOOTHING * deviation * len(seen) / stake.sum())

        def spread(point: Floats) -> Floats:
            weights[seen] = point / point.mean()
            return weights

        def objective(point: Floats) -> tuple[float, Floats]:
            surplus, shares = self._softmax(spread(point), tau)
            weight = weights[seen]
            pull = evenness * np.log(weight)
            load = self.use(shares)[seen] / deviation - pull
            slope = (weight @ load / len(seen) - load) / (point.mean() * step)
            return (surplus / deviation + weight @ pull) / step, slope

        first = np.where(start[seen] > 0, start[seen], 1.0) / step
        return spread(_minimise(objective, first, LEAST_WEIGHT / step, np.inf, steps))


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _minimise(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    least: float,
    most: Floats | float,
    steps: int,
) -> Floats:
    from scipy.optimize import Bounds, minimize

    if not len(start):
        return start
    best = (np.inf, np.clip(start, least, most))

    def watched(point: Floats) -> tuple[float, Floats]:
        nonlocal best
        if not np.isfinite(point).all():
            raise FloatingPointError
        height, slope = objective(point)
        if height < best[0]:
            best = (height, point.copy())
        return height, slope

    options: Any = {"gtol": TOLERANCE, "ftol": 1e-14, "maxiter": steps, "maxfun": 2 * steps, "maxcor": 6}
    try:
        result = minimize(
            watched, best[1], jac=True, method="L-BFGS-B", bounds=Bounds(least, most), options=options
        )
    except FloatingPointError:  # where amounts span twenty orders of magnitude, L-BFGS-B can step to NaN
        return best[1]
    return np.asarray(result.x, np.float64)
