"""A tape of the traffic as it came: in its own order and time, and with its own outcomes."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.arrays import Floats, Ints, quantiles, sums
from service.core.batch import Batch
from service.core.samples import Finals, Samples
from service.core.traffic import Traffic
from service.pacing import Start
from service.replay.excerpts import Excerpt
from service.replay.tape import Returns, Tape, accounts_of
from service.translation.expectations import Expectations, Observed
from service.translation.translation import Translation
from service.translation.witnesses import credible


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


def _through(
    translation: Translation, excerpt: Excerpt, traffic: Traffic, requests: Batch, resource: Ints
) -> Floats:
    """By use. A budget that lasts goes through its span as its traffic does."""
    expected, place = traffic.requests, excerpt.place
    lasting = expected.progress_of_use[~excerpt.is_timed[translation.resource[expected.resource]]]
    if not len(lasting):
        return requests.progress_of_use
    by_place = quantiles(lasting, (np.arange(place[-1] + 1) + 0.5) / (place[-1] + 1))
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
