"""The demand just ahead of a request, forecast from the clock and from the latest traffic.

A budget that is back within hours is worth what the next hours will ask of it, whatever the day's mean.
"""

from collections.abc import Sequence
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.arrays import Floats, Ints
from service.core.calendar import DAY_SECONDS
from service.core.timeline import TIME_CONSTANTS, Stretch

MOST_DAYS = 16 * 7
MOST_FITTED = 20_000
FEWEST_FITTED = 30
# A count of the latest requests is an input if its time constant is within these many lives of the budget.
SHORTEST_MEMORY, LONGEST_MEMORY = 1 / 8, 64
# At any hour, a day counts for at most this many times the next busiest day.
ODD_HOUR = 2.0
_FIRST_WEEKDAY = 3  # 1970 began on a Thursday


class Rhythm(msgspec.Struct, dict=True):
    """Its forecasts count the requests that use one resource, over one life of that resource's budget."""

    usual: list[float]  # by equal part of the local week
    by_recent: list[float]  # what each of the ledger's counts adds for each request. Empty in `independent`.
    rate: float  # of all requests, a second: it stands in for the time before the counts began

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        return np.array(self.usual), np.array(self.by_recent)

    def ahead(self, local_time: Floats, recent: NDArray[np.float32] | None) -> Floats:
        usual, by_recent = self._tables
        ahead = usual[_part_of_week(np.nan_to_num(local_time), len(usual))]
        return ahead + _counts(recent, self.rate) @ by_recent if self.by_recent else ahead


def fit_rhythm(
    stretches: Sequence[Stretch], users: Sequence[Ints], life_seconds: float, is_span: bool, zone: str
) -> Rhythm | None:
    """`users` are the requests of each stretch that use the resource, in order of time.

    A rental is wanted for its whole life, and a span for the half of it that is left on average.
    """
    from scipy.optimize import nnls  # serving never needs SciPy, which is slow to import

    seconds, parts = (life_seconds / 2, 24) if is_span else (life_seconds, 96)
    local, came, recent, rates, watched = [], [], [], [], np.zeros(2)
    days: list[Ints] = []
    stride = sum(len(own) for own in users) // MOST_FITTED + 1
    for (samples, weight, _), own in zip(stretches, users, strict=True):
        if len(own) < 2:
            continue
        time, total = samples.time[own], np.append(0.0, weight[own].cumsum())
        seen = np.arange(time.searchsorted(time[-1] - seconds))[::stride]
        came.append((total[time.searchsorted(time[seen] + seconds)] - total[seen + 1]).clip(0) / seconds)
        shown = time + calendar.offset_at(time, zone)
        first_day, by_day = _by_day(np.maximum.accumulate(shown), total, seconds, parts)
        row = (shown[seen] // DAY_SECONDS - first_day).astype(np.int64)
        local.append((shown[seen], np.where(row < 0, -1, row + sum(len(each) for each in days))))
        days.append(first_day + np.arange(len(by_day)))
        rates.append(by_day)
        if samples.recent is not None:
            recent.append(samples.recent[own[seen]])
            watched += weight.sum(), np.ptp(time)
    if sum(map(len, came)) < FEWEST_FITTED:
        return None

    time, row = map(np.concatenate, zip(*local, strict=True))
    by_week, held_out = _like_days(np.concatenate(days), np.concatenate(rates))
    inputs = [np.ones((len(time), 1)), held_out[row, _part_of_week(time, 7 * parts) % parts]]
    lives = TIME_CONSTANTS / life_seconds
    is_used = (lives >= min(SHORTEST_MEMORY, lives[-1])) & (lives <= max(LONGEST_MEMORY, lives[0]))
    rate = float(watched[0] / watched[1]) if recent else 0.0
    if recent:
        inputs.append((_counts(np.concatenate(recent), rate) / TIME_CONSTANTS)[:, is_used])
    table, target = np.concatenate(inputs, axis=1), np.concatenate(came)
    if not target.any():
        return None
    # Errors grow with the traffic, so that unweighted the busiest hour would speak for all.
    spread = np.sqrt(np.median(target) + target.mean() / 10 + table[:, 1:].max(axis=1))
    found = nnls(table / spread[:, None], target / spread, maxiter=1_000)[0] * life_seconds
    usual = found[0] + by_week @ found[1:4]
    by_recent = np.zeros(len(lives) if found[4:].any() else 0)
    if len(by_recent):
        by_recent[is_used] = found[4:] / TIME_CONSTANTS[is_used]
    return Rhythm(usual.tolist(), by_recent.tolist(), rate)


def _counts(recent: NDArray[np.float32] | None, rate: float) -> Floats:
    """Without a ledger to ask, the latest traffic is taken to be the usual."""
    if recent is None:
        return rate * TIME_CONSTANTS
    counts: Floats = recent[:, :-1] + rate * TIME_CONSTANTS * np.exp(-recent[:, -1:] / TIME_CONSTANTS)
    return counts


def _part_of_week(local_time: Floats, parts: int) -> Ints:
    return ((local_time / DAY_SECONDS + _FIRST_WEEKDAY) * (parts / 7) // 1).astype(np.int64) % parts


def _by_day(local: Floats, total: Floats, seconds: float, parts: int) -> tuple[int, Floats]:
    """The first day, and by day and part of it the rate of requests from then on. NaN where none was seen."""
    last = int(local[-1] // DAY_SECONDS)
    first = max(int(local[0] // DAY_SECONDS), last - MOST_DAYS + 1)
    part = DAY_SECONDS / parts
    length = max(seconds, part)
    start = (
        first * DAY_SECONDS + (np.arange((last - first + 1) * parts) + 0.5) * part - (length - seconds) / 2
    )
    rate = (total[local.searchsorted(start + length)] - total[local.searchsorted(start)]) / length
    is_watched = (start >= local[0] - part) & (start + length <= local[-1] + part)
    return first, np.where(is_watched, rate, np.nan).reshape(-1, parts)


def _like_days(day: Ints, rate: Floats) -> tuple[Floats, Floats]:
    """Three means for each part of the week: over all days, over working days or the others, and over its
    own weekday. Then the same for each day's parts without that day, with a last row that leaves none out.
    """
    is_watched = ~np.isnan(rate)
    overall = float(rate[is_watched].mean()) if is_watched.any() else 0.0
    rate = np.nan_to_num(rate)
    if len(rate) > 2:
        rate = np.where(
            is_watched.sum(axis=0) > 2, np.minimum(rate, ODD_HOUR * np.sort(rate, axis=0)[-2]), rate
        )
    weekday, week = (day + _FIRST_WEEKDAY) % 7, np.arange(7)
    by_week, held_out = [np.full((7, rate.shape[1]), overall)], [np.full(rate.shape, overall)]
    for kind in (week * 0, week // 5, week):
        is_like = (kind[:, None] == kind[weekday]) * 1.0
        total, count = is_like @ rate, is_like @ is_watched
        by_week.append(np.divide(total, count, out=by_week[-1].copy(), where=count > 0))
        total, count = total[weekday] - rate, count[weekday] - is_watched
        held_out.append(np.divide(total.clip(0), count, out=held_out[-1].copy(), where=count > 0))
    whole = np.stack(by_week[1:], axis=2)
    return whole.reshape(-1, 3), np.concatenate([np.stack(held_out[1:], axis=2), whole.mean(axis=0)[None]])
