"""How far apart two sets of requests are, judged by what they would use at given prices."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Keys, sums
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.solvers.smoothing import appeal, typical_value

# A squared distance counts only for what exceeds chance by this many of its own standard deviations.
SIGNIFICANCE = 3.0
# A profile's own variance is blended with that of all, as if it had this many requests more.
POOLED = 30.0
# Even requests that are all alike are given this variance, as a share of their squared use.
LEAST_SPREAD = 0.01


class Profile(NamedTuple):
    """A request's mean use of each resource, at each of some price vectors in turn."""

    mean: Floats
    square: Floats  # the mean squared use
    size: float  # the effective number of requests


def profile(spec: Spec, traffic: Traffic, prices: Sequence[Floats]) -> Profile:
    requests, resources = traffic.requests, len(spec.resources)
    worth = requests.value
    # Noise never overturns a lone option's case where it costs nothing.
    if any(price.any() for price in prices) or spec.serves_all or not requests.has_one_option_each:
        typical = np.full(len(requests), typical_value(spec.problem, requests))
        worth = appeal(spec.problem, requests, _keys(len(requests).bit_length())[: len(requests)], typical)
    share = traffic.weight[requests.request_of_use] / (traffic.count or 1.0)
    powers = share * requests.amount, share * requests.amount**2
    found = np.zeros((2, len(prices), resources))
    for row, price in enumerate(prices):
        score = worth - requests.cost(price[requests.resource]) if price.any() else worth
        is_chosen = np.zeros(len(score) + 1, np.bool_)  # NO_OPTION lands in the spare last entry
        is_chosen[requests.best(score if spec.serves_all else np.where(score > 0, score, -np.inf))] = True
        uses = is_chosen[requests.option_of_use].nonzero()[0]
        found[:, row] = [sums(requests.resource[uses], each[uses], resources) for each in powers]
    return Profile(found[0].ravel(), found[1].ravel(), traffic.effective_size)


@cache
def _keys(bits: int) -> Keys:
    """A longer run begins as a shorter one does."""
    keys: Keys = np.random.default_rng(0).integers(2**64, size=2**bits, dtype=np.uint64)
    return keys


class Ruler:
    """Measures squared distances between profiles, in variances of one request's use."""

    def __init__(self, *profiles: Profile) -> None:
        size = np.array([each.size for each in profiles])
        mean = size @ np.array([each.mean for each in profiles]) / max(size.sum(), 1e-9)
        square = size @ np.array([each.square for each in profiles]) / max(size.sum(), 1e-9)
        self._scale = np.divide(1, square, out=np.zeros(len(square)), where=square > 0)
        self._spread = np.maximum(square - mean**2, LEAST_SPREAD * square) * self._scale

    def noise(self, of: Profile) -> float:
        """How far chance alone puts a profile from the truth."""
        return float(self._chance(of).sum())

    def gap(self, one: Profile, other: Profile) -> float:
        """How far apart the truths behind two profiles surely are."""
        chance = self._chance(one) + self._chance(other)
        distance = float(self._scale @ (one.mean - other.mean) ** 2)
        # The price vectors of a profile mostly agree, so its entries vary in pairs.
        return max(distance - float(chance.sum()) - SIGNIFICANCE * 2 * float(np.sqrt(chance @ chance)), 0.0)

    def _chance(self, of: Profile) -> Floats:
        own = np.maximum(of.square - of.mean**2, LEAST_SPREAD * of.square) * self._scale
        spread: Floats = (of.size * own + POOLED * self._spread) / (of.size + POOLED)
        return spread / max(of.size, 1e-9)
