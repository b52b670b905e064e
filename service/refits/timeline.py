"""The samples and the kept requests in order of time, for rhythms and for a check by the clock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.core.accounts import Accounts
from service.core.arrays import Floats
from service.core.placing import weight_of
from service.core.timeline import Stretch, without_odd_day
from service.refits.history import History
from service.refits.situation import Situation
from service.replay.excerpts import excerpt_of
from service.training.setting import REFIT_USES, Setting
from service.translation.fitting import stated_stretch, with_rhythms
from service.translation.translation import Translation


def with_timeline(
    situation: Situation, everything: History, accounts: Accounts
) -> tuple[list[Stretch], Situation, History]:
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

    eras = everything.cut((np.diff(everything.period) != 0) | (np.diff(everything.era) != 0))
    weights = np.concatenate([np.full(len(era), era.count / len(era)) for era in eras])
    weights *= everything.period >= situation.trained_in
    recents = []
    for some in everything.cut(np.diff(everything.now) < 0):
        timeline.append(stretch := _stretch(some, weights[: len(some)], accounts))
        weights = weights[len(some) :]
        recents += [] if stretch.samples.recent is None else [stretch.samples.recent]
    everything = replace(everything, recent=np.concatenate(recents) if recents else None)
    return without_odd_day(timeline), situation, everything


def setting_of(
    translation: Translation | None, timeline: Sequence[Stretch], period_seconds: float
) -> Setting:
    translation = translation and with_rhythms(translation, timeline)
    excerpt = excerpt_of(translation, timeline, REFIT_USES) if translation else None
    return Setting(translation, period_seconds, excerpt, REFIT_USES)


def _stretch(kept: History, weight: Floats, accounts: Accounts) -> Stretch:
    samples = kept.with_outcomes(accounts)
    batch = replace(samples.batch, progress=np.zeros(len(kept)))
    is_seen = samples.outcomes.is_stated if samples.outcomes else np.zeros(len(batch.value), np.bool_)
    return Stretch(replace(samples, batch=batch, time=kept.now), weight, is_seen).with_recent()
