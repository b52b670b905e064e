"""Requests in order of time, and the counts of the latest traffic that each of them would have met."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.arrays import Floats, Ints, sums
from service.core.placing import known_times
from service.core.samples import Samples
from service.core.view import RECENT_SECONDS, LedgerView

TIME_CONSTANTS = np.array(RECENT_SECONDS, np.float64)
# A day is odd if it has this many times the requests of any other, of at least so many.
ODD_DAY, FEWEST_DAYS = 4.0, 4


class Stretch(NamedTuple):
    """All the requests of an unbroken stretch of time, or a random share of them. They are in any order."""

    samples: Samples
    weight: Floats  # by request: how many of that time it stands for
    is_seen: NDArray[np.bool_] | None = None  # by option: whether its end is known, unless every one's is

    @property
    def in_order(self) -> Ints:
        """Those that count, and have a credible time."""
        time, known = self.samples.time, known_times(self.samples.time)
        is_counted = self.weight > 0
        timed = (
            is_counted & (known.min(initial=np.inf) <= time) & (time <= known.max(initial=-np.inf))
        ).nonzero()[0]
        order: Ints = timed[np.argsort(time[timed], kind="stable")]
        return order

    def with_recent(self) -> "Stretch":
        """Only `paced` may know the latest traffic."""
        if self.samples.accounts.spec.mode != "paced" or np.isnan(self.samples.time).all():
            return self
        order, recent = self.in_order, np.zeros((len(self.samples), len(RECENT_SECONDS) + 1), np.float32)
        if len(order):
            time = self.samples.time[order]
            for column, seconds in enumerate(RECENT_SECONDS):
                recent[order, column] = _decayed_sums((time - time[0]) / seconds, self.weight[order])
            recent[order, -1] = time - time[0]
        return self._replace(samples=replace(self.samples, recent=recent))


def without_odd_day(stretches: Sequence[Stretch]) -> list[Stretch]:
    """A day far busier than any other, such as that of a load test, says nothing of the rest."""
    days = []
    counts: list[tuple[float, float]] = []
    for samples, weight, _ in stretches:
        day = calendar.place("day", np.nan_to_num(samples.time), samples.accounts.spec.timezone) // 1
        numbers, of_request = np.unique(day, return_inverse=True)
        days.append(day)
        counts += zip(sums(of_request, weight, len(numbers)).tolist(), numbers.tolist(), strict=True)
    counts.sort(reverse=True)
    if len(counts) < FEWEST_DAYS or counts[0][0] <= ODD_DAY * counts[1][0]:
        return list(stretches)
    pairs = zip(stretches, days, strict=True)
    return [each._replace(weight=each.weight * (day != counts[0][1])) for each, day in pairs]


def recent_from(view: LedgerView, clock: Floats) -> NDArray[np.float32]:
    """`Samples.recent` for requests that come next, at these times of the allocator's clock."""
    elapsed = np.maximum(clock - view.now, 0.0)[:, None]
    counts = np.exp(-elapsed / TIME_CONSTANTS) * view.recent
    if len(clock) > 1:
        counts += _decayed_sums(elapsed / TIME_CONSTANTS, np.ones((len(clock), 1)))
    return np.concatenate([counts, view.counted_seconds + elapsed], axis=1, dtype=np.float32)


def _decayed_sums(age: Floats, weight: Floats) -> Floats:
    """For each request, the weights of those before it, each decayed by the time between them."""
    logs = np.logaddexp.accumulate(age + np.log(weight))
    sums = np.zeros(logs.shape)
    sums[1:] = np.exp(logs[:-1] - age[1:])
    return sums
