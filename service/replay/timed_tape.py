"""A tape of the traffic as it came, for budgets that are back within hours. Bursts matter to those.

Each run is another stretch of the same timeline, after enough of the one before it to fill the ledger.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.arrays import Floats, Ints, sums, take_rows
from service.core.batch import Batch
from service.core.samples import Finals, Samples, joined
from service.core.timeline import Stretch
from service.core.traffic import Traffic
from service.pacing import Start
from service.replay.tape import Returns, Tape, accounts_of
from service.translation.expectations import Expectations, Observed
from service.translation.translation import Translation
from service.translation.witnesses import credible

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


def excerpt_of(translation: Translation, stretches: Sequence[Stretch], most_uses: int) -> Excerpt | None:
    """None if no budget is that short-lived, or if the requests have no times."""
    if not translation.lives:
        return None
    orders = [each.in_order for each in stretches]
    orders = [
        own[np.diff(each.samples.batch.option_start)[own] > 0]
        for each, own in zip(stretches, orders, strict=True)
    ]
    time = np.concatenate(
        [[], *(each.samples.time[own] for each, own in zip(stretches, orders, strict=True))]
    )
    if len(time) < FEWEST_RUNS:
        return None
    weight = np.concatenate([each.weight[own] for each, own in zip(stretches, orders, strict=True)])
    source = np.arange(len(orders)).repeat(list(map(len, orders)))
    gaps = np.diff(time)[np.diff(source) == 0]
    gap = float(gaps.mean()) if len(gaps) else 0.0
    # The timeline is a ring, and stretches meet at a usual gap.
    elapsed = np.append(0.0, np.append(np.where(np.diff(source) == 0, np.diff(time), gap), gap).cumsum())
    total = np.append(0.0, weight.cumsum())
    lives = {
        index: life
        for index, life in translation.lives.items()
        if index in translation.columns.rented or elapsed[-1] >= FEWEST_SPANS * life
    }
    if not (lives and gap):
        return None

    batch = max((each.samples.batch for each in stretches), key=len)
    most = min(most_uses * len(batch) / max(len(batch.amount), len(batch.value)), MOST_RUNS * MOST_IN_A_RUN)
    warming = WARMING_LIVES * max(lives.values()) * total[-1] / elapsed[-1]
    places = min(_places(translation, index, stretches) for index in lives)
    each = max(min(max(total[-1] / most, warming / MOST_WARMING), places / FEWEST_PLACES), 1.0)
    count = min(total[-1] / each, most)
    runs = int(np.clip(count / FEWEST_IN_A_RUN, FEWEST_RUNS, MOST_RUNS))
    length = max(int(count / runs), 1)
    place = np.arange(-min(int(warming / each) + length // 8 + 1, MOST_WARMING), length)
    laps, at = np.divmod(np.arange(runs) * (total[-1] // runs) + place[:, None] * each, total[-1])
    laps, at = laps.ravel(), at.ravel()
    picked = (total.searchsorted(at, "right") - 1).clip(0, len(time) - 1)
    moment = np.interp(at, total, elapsed)

    parts, seen = [], []
    for number, (samples, _, is_seen) in enumerate(stretches):
        own = np.concatenate(orders)[picked[source[picked] == number]]
        parts.append(samples.take(own))
        options = take_rows(samples.batch.option_start, own)[1]
        seen.append(np.ones(len(options), np.bool_) if is_seen is None else is_seen[options])
    back, whole = np.argsort(source[picked], kind="stable").argsort(), joined(parts)
    is_timed = np.isin(np.arange(len(translation.stated.resources)), list(lives))
    return Excerpt(
        replace(whole.take(back), time=time[picked] + moment - elapsed[picked]),
        np.concatenate(seen)[take_rows(whole.batch.option_start, back)[1]],
        np.tile(np.arange(runs), len(place)),
        place.repeat(runs),
        moment + laps * elapsed[-1],
        each,
        is_timed,
    )


def timed_tape(
    translation: Translation, excerpt: Excerpt, traffic: Traffic, start: Start, rng: np.random.Generator
) -> Tape:
    """`traffic` is all that comes from the start on. To a budget that lasts, each run stands for one span."""
    samples, place = excerpt.samples, excerpt.place
    priced = translation.priced(samples)
    requests, stated, owner = priced.batch.as_charged(), samples.batch, priced.batch.request_of_use
    final = _finals(translation, samples, excerpt.is_seen, rng)
    if translation.returning:
        requests = _held_out(translation, excerpt, requests)

    is_timed, column = excerpt.is_timed[priced.resource], requests.resource
    # A resource's levels share its account.
    holder = np.where(is_timed & (stated.resource == priced.resource), priced.resource, column)
    account = accounts_of(excerpt.run[owner], holder, _spans(translation, excerpt, priced.resource))

    spans, expected = translation.folds.spans, traffic.requests
    wanted = sums(expected.resource, expected.amount * traffic.weight[expected.request_of_use], len(spans))
    wanted /= np.where(spans == 1, 1.0, spans * max(1 - start.progress, 1e-9))
    is_scored = place[owner] >= 0
    offered = sums(account, requests.amount * is_scored, len(account))[account]
    stretch = np.divide(wanted[column], offered, out=np.zeros(len(column)), where=is_scored & (offered > 0))
    return Tape(
        replace(requests, through=_through(translation, excerpt, traffic, requests, priced.resource)),
        place - place[0],
        excerpt.run,
        final.value * (place >= 0)[stated.request_of_option],
        account,
        np.where(is_timed, stated.amount, requests.amount),
        np.where(is_timed, excerpt.weight, stretch),
        np.where(is_timed, translation.charges(stated, priced, requests.progress).staying, 1.0),
        np.where((spans == 1)[column] & ~is_timed, start.used[column], 0.0),
        _returns(translation, excerpt, final, priced.resource),
        int((place >= 0).sum()),
    )


def _spans(translation: Translation, excerpt: Excerpt, resource: Ints) -> Ints:
    """By use: how often its calendar has turned in its run, if the clock is followed for it."""
    spec, span = translation.stated, np.zeros(len(resource), np.int64)
    for index in set(excerpt.is_timed.nonzero()[0].tolist()) - translation.columns.rented.keys():
        own = spec.calendars[index]
        number = excerpt.by_run(
            calendar.place(own.every, excerpt.samples.time, spec.timezone, own.start) // 1
        )
        turns = (np.diff(number, prepend=number[:, :1]) != 0).cumsum(axis=1).T.ravel()
        span = np.where(resource == index, turns[excerpt.samples.batch.request_of_use], span)
    return span


def _returns(translation: Translation, excerpt: Excerpt, final: Finals, resource: Ints) -> Returns:
    """A use comes down to its final amount when its outcome is known, and to nothing if it rolls away."""
    stated, rolling = excerpt.samples.batch, np.full(len(translation.stated.resources), np.inf)
    rolling[list(translation.stated.rolling)] = list(translation.stated.rolling.values())
    uses = excerpt.is_timed[resource].nonzero()[0]
    stays = np.where(np.isin(resource[uses], list(translation.returning)), 0.0, final.amount[uses])
    lasts = rolling[resource[uses]]
    seconds = np.append(np.minimum(final.seconds[stated.option_of_use[uses]], lasts), lasts)
    amount, uses = np.append(stated.amount[uses] - stays, stays) * excerpt.weight, np.tile(uses, 2)

    # One sorted key holds every run's times, so that one search finds the step at which each use is back.
    owner, apart = stated.request_of_use[uses], np.ptp(excerpt.elapsed) + 1
    key, step = excerpt.run * 2 * apart + excerpt.elapsed, excerpt.place - excerpt.place[0]
    due = excerpt.by_run(key).ravel().searchsorted(key[owner] + np.minimum(seconds, apart))
    due = np.maximum(due - excerpt.run[owner] * (step[-1] + 1), step[owner] + 1)
    order = np.argsort(due, kind="stable")
    order = order[amount[order] != 0]
    return Returns(due[order], uses[order], amount[order])


def _places(translation: Translation, index: int, stretches: Sequence[Stretch]) -> float:
    """How many uses of the usual size a resource holds."""
    samples = max((each.samples for each in stretches), key=len)
    amounts = samples.batch.amount[samples.accounts.resource[samples.batch.resource] == index]
    return float(translation.stated.upper[index] / amounts.mean()) if amounts.any() else np.inf


def _through(
    translation: Translation, excerpt: Excerpt, traffic: Traffic, requests: Batch, resource: Ints
) -> Floats:
    """By use. A budget that lasts goes through its span as its traffic does."""
    expected, place = traffic.requests, excerpt.place
    lasting = expected.progress_of_use[~excerpt.is_timed[translation.resource[expected.resource]]]
    if not len(lasting):
        return requests.progress_of_use
    by_place = np.quantile(lasting, (np.arange(place[-1] + 1) + 0.5) / (place[-1] + 1))
    return np.where(
        excerpt.is_timed[resource], requests.progress_of_use, by_place[place.clip(0)][requests.request_of_use]
    )


def _finals(
    translation: Translation, samples: Samples, is_seen: NDArray[np.bool_], rng: np.random.Generator
) -> Finals:
    """What each option came to. One whose end nobody saw is as far from its expected time as another was."""
    batch = samples.batch
    final = samples.outcomes or Finals.unstated(batch)
    value, amount = final.value, final.amount
    seconds = np.where(final.is_stated, np.nan_to_num(final.seconds), np.inf)
    if translation.expectations and not is_seen.all():
        usual_value, usual_amount, by_use = translation.expected(samples)
        usual = np.zeros(len(value))
        np.maximum.at(usual, batch.option_of_use, by_use)
        is_known = is_seen & final.is_stated & (usual > 0)
        surprise = rng.choice(seconds[is_known] / usual[is_known], len(value)) if is_known.any() else 1.0
        value, seconds = np.where(is_seen, value, usual_value), np.where(is_seen, seconds, usual * surprise)
        amount = np.where(is_seen[batch.option_of_use], amount, usual_amount)
    everyone = np.zeros(len(value), np.int64)
    return Finals(is_seen, np.sign(value) * credible(np.abs(value), everyone), seconds, amount)


def _held_out(translation: Translation, excerpt: Excerpt, requests: Batch) -> Batch:
    """Each run's holding times are expected from other runs. Or prices would know which jobs are giants."""
    samples, is_seen, run, is_scored = excerpt.samples, excerpt.is_seen, excerpt.run, excerpt.place >= 0
    batch = samples.batch
    half = run * 4 // (run.max() + 1) % 2
    value, amount = requests.value.copy(), requests.amount.copy()
    for own in (half == 0, half == 1):
        weight = is_seen * (is_scored & ~own)[batch.request_of_option] * 1.0
        if weight.any() and samples.outcomes:
            learned = Expectations.of([Observed(samples, weight)], len(translation.stated.resources))
            other = replace(translation, expectations=learned).priced(samples).batch
            np.copyto(value, other.value, where=own[batch.request_of_option])
            np.copyto(amount, other.amount, where=own[batch.request_of_use])
    return replace(requests, value=value, amount=amount)
