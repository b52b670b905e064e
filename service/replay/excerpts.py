"""Stretches of the real timeline, to replay budgets that are back within hours. Bursts matter to those.

Each run is another stretch, after enough of the one before it to fill the ledger.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core.arrays import Floats, Ints, take_rows
from service.core.samples import Samples, joined
from service.core.timeline import Stretch
from service.translation.translation import Translation

FEWEST_RUNS, MOST_RUNS = 4, 24
FEWEST_IN_A_RUN, MOST_IN_A_RUN = 60, 400
WARMING_LIVES, MOST_WARMING = 2, 300
# Traffic is thinned only as far as leaves every budget room for so many requests.
FEWEST_PLACES = 50
# A span is replayed by the clock only if the timeline covers so many of them.
FEWEST_SPANS = 2


class Excerpt(NamedTuple):
    """The stated requests of a tape: the first of every run, then the second of every run, and so on."""

    samples: Samples
    is_seen: NDArray[np.bool_]  # by option: whether its end is known
    run: Ints  # by request
    place: Ints  # by request: from 0 in its run, and negative while it only warms that up
    elapsed: Floats  # by request: seconds, which never go back within a run
    weight: float  # how many requests each stands for
    is_timed: NDArray[np.bool_]  # by declared resource

    def by_run(self, by_request: Floats) -> Floats:
        return by_request.reshape(-1, self.run[-1] + 1).T


class _Ring(NamedTuple):
    """The timeline's requests that have options, in order. Its stretches and its ends meet at a usual gap."""

    stretch: Ints
    request: Ints  # within its stretch
    time: Floats
    # These two have one more entry, for where the ring closes.
    elapsed: Floats
    total: Floats  # of the real requests before it

    @classmethod
    def of(cls, stretches: Sequence[Stretch]) -> "_Ring | None":
        orders, times, weights = [], [], []
        for each in stretches:
            order = each.in_order
            orders.append(order := order[np.diff(each.samples.batch.option_start)[order] > 0])
            times.append(each.samples.time[order])
            weights.append(each.weight[order])
        if sum(len(order) for order in orders) < FEWEST_RUNS:
            return None
        time, stretch = np.concatenate(times), np.arange(len(orders)).repeat([len(each) for each in orders])
        gaps, is_within = np.diff(time, append=0.0), np.diff(stretch, append=-1) == 0
        if not gaps[is_within].any():
            return None
        gaps[~is_within] = gaps[is_within].mean()
        elapsed, count = (np.append(0.0, each.cumsum()) for each in (gaps, np.concatenate(weights)))
        return cls(stretch, np.concatenate(orders), time, elapsed, count)

    def take(self, stretches: Sequence[Stretch], picked: Ints) -> tuple[Samples, NDArray[np.bool_]]:
        """Those requests, and by option whether its end is known."""
        parts, seen = [], []
        for number, (samples, _, is_seen) in enumerate(stretches):
            own = self.request[picked[self.stretch[picked] == number]]
            parts.append(samples.take(own))
            options = take_rows(samples.batch.option_start, own)[1]
            seen.append(np.ones(len(options), np.bool_) if is_seen is None else is_seen[options])
        back, whole = np.argsort(self.stretch[picked], kind="stable").argsort(), joined(parts)
        return whole.take(back), np.concatenate(seen)[take_rows(whole.batch.option_start, back)[1]]


def excerpt_of(translation: Translation, stretches: Sequence[Stretch], most_uses: int) -> Excerpt | None:
    """None if no budget is that short-lived, or if the requests have no times."""
    if not translation.lives or not (ring := _Ring.of(stretches)):
        return None
    seconds, total = ring.elapsed[-1], ring.total[-1]
    lives = {
        index: life
        for index, life in translation.lives.items()
        if index in translation.columns.rented or seconds >= FEWEST_SPANS * life
    }
    if not lives:
        return None

    longest = max((each.samples for each in stretches), key=len)
    uses = max(len(longest.batch.amount), len(longest.batch.value), 1) / len(longest)
    most = min(most_uses / uses, MOST_RUNS * MOST_IN_A_RUN)
    warming = WARMING_LIVES * max(lives.values()) * total / seconds
    places = min(_places(translation, index, longest) for index in lives)
    weight = max(min(max(total / most, warming / MOST_WARMING), places / FEWEST_PLACES), 1.0)
    count = min(total / weight, most)
    runs = int(np.clip(count / FEWEST_IN_A_RUN, FEWEST_RUNS, MOST_RUNS))
    length = max(int(count / runs), 1)
    place = np.arange(-min(int(warming / weight) + length // 8 + 1, MOST_WARMING), length)

    laps, at = np.divmod((np.arange(runs) * (total // runs) + place[:, None] * weight).ravel(), total)
    picked = (ring.total.searchsorted(at, "right") - 1).clip(0, len(ring.time) - 1)
    moment = np.interp(at, ring.total, ring.elapsed)
    samples, is_seen = ring.take(stretches, picked)
    return Excerpt(
        replace(samples, time=ring.time[picked] + moment - ring.elapsed[picked]),
        is_seen,
        np.tile(np.arange(runs), len(place)),
        place.repeat(runs),
        moment + laps * seconds,
        weight,
        np.isin(np.arange(len(translation.stated.resources)), list(lives)),
    )


def _places(translation: Translation, index: int, samples: Samples) -> float:
    """How many uses of the usual size a resource holds."""
    amounts = samples.batch.amount[samples.accounts.resource[samples.batch.resource] == index]
    return float(translation.stated.upper[index] / amounts.mean()) if amounts.any() else np.inf
