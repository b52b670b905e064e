"""How live traffic compares with the samples of the same stretch: in count, in value and in use."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints, quantiles, sums
from service.core.batch import Batch
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.price_plan import stage_of

# The stretch is cut into this many blocks. A ratio that the blocks disagree on is put down to chance.
BLOCKS = 6
# A log ratio d counts as d (1 - (DOUBT variance / d^2)^2), or not at all.
DOUBT = 2.0
# Even a sure ratio may not last. Its log gets this much more deviation while the whole period is unseen.
FLEETING_COUNT, FLEETING_SIZE = 0.15, 0.05
FEWEST_REQUESTS = 5
# A period has dozens of refits, so a ratio is sure only if its log is this many deviations from 0.
SURE_DEVIATIONS = 3.0


class Drift(NamedTuple):
    """Live over forecast, or None where the traffic does not tell."""

    traffic: float | None = None
    value: float | None = None
    use: float | None = None


class Correction(NamedTuple):
    """What was measured, and the factors that the rest of the period is trusted to share."""

    measured: Drift = Drift()
    traffic: float = 1.0
    value: float = 1.0
    use: float = 1.0
    is_sure: bool = False  # some ratio is beyond all chance

    def of(self, traffic: Traffic) -> Traffic:
        requests = traffic.requests
        scaled = replace(requests, value=requests.value * self.value, amount=requests.amount * self.use)
        return Traffic(scaled, traffic.weight * self.traffic)

    def distance(self, other: "Correction") -> float:
        """The largest log ratio between their factors."""
        ratios = [self.traffic / other.traffic, self.value / other.value, self.use / other.use]
        return float(np.abs(np.log(ratios)).max())


class _Ratio(NamedTuple):
    log: float
    variance: float

    @property
    def measured(self) -> float:
        return float(np.exp(self.log))

    @property
    def is_sure(self) -> bool:
        return self.log**2 > SURE_DEVIATIONS**2 * self.variance

    def trusted(self, fleeting: float, unseen: float) -> float:
        doubt = DOUBT * (self.variance + unseen * fleeting**2)
        return float(np.exp(self.log * (1 - (doubt / self.log**2) ** 2))) if self.log**2 > doubt else 1.0


class _Measures(NamedTuple):
    """Of one side of a comparison, by request."""

    log: Floats  # NaN where the request has none
    weight: Floats
    block: Ints


def by_samples(spec: Spec, prior: Traffic, live: Traffic, first: float, now: float) -> Correction:
    """`live` is all that came from progress `first` until `now`."""
    past = prior.between(first, now)
    unseen = 1 - prior.between(0, now).count / prior.count
    edges = quantiles(live.requests.progress, np.arange(1, BLOCKS) / BLOCKS)
    live_block, past_block = (edges.searchsorted(each.requests.progress) for each in (live, past))
    correction = Correction()

    by_block = sums(live_block, live.weight, BLOCKS), sums(past_block, past.weight, BLOCKS)
    if count := _count_ratio(*by_block, 1 / live.count + 1 / max(past.effective_size, 1)):
        # In a quiet stretch, a few early comers make a large ratio. So it counts only in proportion to how
        # busy the samples were there.
        busy = min(past.count / ((now - first) * prior.count), 1.0)
        factor = 1 + busy * (count.trusted(FLEETING_COUNT, unseen) - 1)
        correction = Correction(Drift(count.measured), factor, is_sure=count.is_sure)

    yardstick = Yardstick(prior.requests, len(spec.resources))

    def compare(live_log: Floats, past_log: Floats, arithmetic: bool) -> _Ratio | None:
        sides = _Measures(live_log, live.weight, live_block), _Measures(past_log, past.weight, past_block)
        return _mean_ratio(sides, arithmetic)

    # Where all are served the large requests make the load. Elsewhere they are the ones turned away.
    size = compare(yardstick.sizes(live.requests), yardstick.sizes(past.requests), spec.serves_all)
    if not size:
        return correction
    use = size.trusted(FLEETING_SIZE, unseen)
    rate = compare(yardstick.rates(live.requests), yardstick.rates(past.requests), False)
    value = use * (rate.trusted(FLEETING_SIZE, unseen) if rate else 1.0)
    measured = correction.measured._replace(value=rate and rate.measured * size.measured, use=size.measured)
    is_sure = any(ratio and ratio.is_sure for ratio in (count, size, rate))
    return Correction(measured, correction.traffic, value, use, is_sure)


def by_horizon(horizon: int, live: Traffic, first: float, now: float) -> Correction:
    """Without samples, traffic is expected to come evenly. Without a horizon, the factor is the count."""
    block = stage_of((live.requests.progress - first) / (now - first), BLOCKS)
    expected = np.full(BLOCKS, (horizon or 1) * max(now - first, 1e-6) / BLOCKS)
    count = _count_ratio(sums(block, live.weight, BLOCKS), expected, 1 / live.count)
    assert count is not None
    if not horizon:
        return Correction(traffic=count.measured)
    return Correction(Drift(count.measured), count.trusted(FLEETING_COUNT, 1 - now))


def _count_ratio(live: Floats, expected: Floats, chance: float) -> _Ratio | None:
    """From the counts by block, and the variance that the log of their ratio has by chance alone."""
    if not expected.sum():
        return None
    ratio = live.sum() / expected.sum()
    return _Ratio(float(np.log(ratio)), max(chance, _scatter((live - ratio * expected) / live.sum())))


def _mean_ratio(sides: tuple[_Measures, _Measures], arithmetic: bool) -> _Ratio | None:
    """The first side's mean over the second's. The mean is geometric unless it is to be arithmetic."""
    log_means, swings = [], []
    chance = 0.0
    for side in sides:
        known = ~np.isnan(side.log)
        if known.sum() < FEWEST_REQUESTS:
            return None
        log, share = side.log[known], side.weight[known] / side.weight[known].sum()
        log_mean = float(np.log(share @ np.exp(log)) if arithmetic else share @ log)
        deviation = share * (np.expm1(log - log_mean) if arithmetic else log - log_mean)
        log_means.append(log_mean)
        swings.append(sums(side.block[known], deviation, BLOCKS))
        chance += float(deviation @ deviation)
    return _Ratio(log_means[0] - log_means[1], max(chance, _scatter(swings[0] - swings[1])))


def _scatter(swings: Floats) -> float:
    """The variance of a sum, from how far each block's part of it is from its due."""
    return float(swings @ swings) * BLOCKS / (BLOCKS - 1)


class Yardstick:
    """Each resource's usual amount and usual worth in the samples.

    Measured against these, more long stays or more summer nights are no change in sizes or in rates.
    """

    def __init__(self, samples: Batch, resources: int) -> None:
        self._usual_amount = _geometric_means(samples.resource, samples.amount, resources)
        rates = _over_cost(samples, 1 / self._usual_amount)[samples.option_of_use]
        self._usual_price = _geometric_means(samples.resource, rates, resources) / self._usual_amount

    def sizes(self, requests: Batch) -> Floats:
        """By request, the mean log of its amounts over the usual ones."""
        sizes = requests.amount / self._usual_amount[requests.resource]
        return _mean_log(requests.request_of_use, sizes, len(requests))

    def rates(self, requests: Batch) -> Floats:
        """By request, the mean log of its values over what those amounts are usually worth."""
        return _mean_log(requests.request_of_option, _over_cost(requests, self._usual_price), len(requests))


def _over_cost(requests: Batch, price: Floats) -> Floats:
    cost = requests.cost(price[requests.resource])
    rates: Floats = np.divide(requests.value, cost, out=np.zeros(len(cost)), where=cost > 0)
    return rates


def _geometric_means(resource: Ints, numbers: Floats, resources: int) -> Floats:
    """A resource that has no positive number gets the mean of the others."""
    logs = _mean_log(resource, numbers, resources)
    known = ~np.isnan(logs)
    means: Floats = np.exp(np.where(known, logs, logs[known].mean() if known.any() else 0.0))
    return means


def _mean_log(group: Ints, numbers: Floats, groups: int) -> Floats:
    """By group, over its positive numbers; NaN if it has none."""
    positive = numbers > 0
    count = np.bincount(group[positive], minlength=groups)
    total = sums(group[positive], np.log(numbers[positive]), groups)
    means: Floats = np.divide(total, count, out=np.full(groups, np.nan), where=count > 0)
    return means
