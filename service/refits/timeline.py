"""The samples and the kept requests in order of time, for rhythms and for a check by the clock."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace as replace_fields

from service.core.accounts import Accounts
from service.core.arrays import Floats
from service.core.placing import weight_of
from service.core.request import Request
from service.core.samples import gather_samples
from service.core.timeline import Stretch, without_odd_day
from service.refits.kept import Kept
from service.refits.situation import Situation
from service.replay.excerpts import excerpt_of
from service.training.setting import REFIT_USES, Setting
from service.translation.fitting import stated_stretch, with_rhythms
from service.translation.translation import Translation


def with_timeline(
    situation: Situation, everything: list[Kept], accounts: Accounts
) -> tuple[list[Stretch], Situation, list[Kept]]:
    """The stretches, and again the situation and the kept requests, with the latest traffic that each met."""
    spec, timeline = situation.spec, []
    if given := situation.samples:
        count = len(given.samples)
        seconds = situation.period_seconds
        weight = (
            given.horizon / count
            if spec.season_days
            else weight_of(spec, given.samples.time, given.horizon, seconds)
        )
        timeline.append(stated_stretch(given.samples, weight))
        situation = replace(situation, samples=given._replace(samples=timeline[0].samples))
    if not everything:
        return without_odd_day(timeline), situation, everything

    weights = np.concatenate(
        [_weights(list(some)) for _, some in groupby(everything, lambda one: (one.period, one.era))]
    )
    weights *= [one.period >= situation.trained_in for one in everything]
    time = np.array([one.now for one in everything])
    breaks = [0, *((np.diff(time) < 0).nonzero()[0] + 1).tolist(), len(time)]
    again = []
    for first, last in pairwise(breaks):
        some = everything[first:last]
        stretch = _stretch(some, weights[first:last], accounts)
        recent = stretch.samples.recent
        again += (
            some if recent is None else [Kept(*one[:-1], row) for one, row in zip(some, recent, strict=True)]
        )
        timeline.append(stretch)
    return without_odd_day(timeline), situation, again


def setting_of(
    translation: Translation | None, timeline: Sequence[Stretch], period_seconds: float
) -> Setting:
    translation = translation and with_rhythms(translation, timeline)
    excerpt = excerpt_of(translation, timeline, REFIT_USES) if translation else None
    return Setting(translation, period_seconds, excerpt, REFIT_USES)


def _weights(era: Sequence[Kept]) -> Floats:
    return np.full(len(era), (era[-1].place - era[0].place + 1) / len(era))


def _stretch(kept: Sequence[Kept], weight: Floats, accounts: Accounts) -> Stretch:
    samples = gather_samples([list(map(_with_outcome, kept))], accounts.spec, accounts)
    batch = replace(samples.batch, progress=np.zeros(len(kept)))
    samples = replace(samples, batch=batch, time=np.array([one.now for one in kept]))
    is_seen = samples.outcomes.is_stated if samples.outcomes else np.zeros(len(batch.value), np.bool_)
    return Stretch(samples, weight, is_seen).with_recent()


def _with_outcome(one: Kept) -> Request:
    if not one.outcome:
        return one.request
    options = [
        replace_fields(each, outcome=one.outcome if each.id == one.chosen else UNSET)
        for each in one.request.options
    ]
    return Request(options)
