"""A refit where no budget has a last moment: all of them reset, come back, or follow a season.

There is no period to pace, so it is a training on the latest traffic. That traffic is cut into *eras* of a
season, or of about `horizon` requests, and older eras fade.
"""

from dataclasses import replace

import numpy as np

from service.core.accounts import Accounts
from service.core.calendar import DAY_SECONDS, USUAL_SECONDS
from service.core.samples import Samples, Source
from service.core.timeline import Stretch
from service.core.traffic import Traffic
from service.refits.between_periods import pool, without_odd_latest
from service.refits.history import History
from service.refits.periodic import finding_of
from service.refits.policies import whole_period_policy
from service.refits.schedule import Due, seasonally_due, steadily_due
from service.refits.situation import Finding, Refit, Situation
from service.refits.timeline import setting_of
from service.training.setting import Setting
from service.translation.expectations import Observed
from service.translation.fitting import fit
from service.translation.seasons import Past, unroll, whole_seasons

MOST_ERAS = 8
FEWEST_IN_AN_ERA = 256
# An era with less than this share of the last one's requests is read as that one's end.
YOUNG_SHARE = 0.25
# Each season counts this much beside the next.
SEASONS_FADING = 0.5
MOST_UNROLLED = 40_000


def refit_steadily(
    situation: Situation,
    everything: History,
    accounts: Accounts,
    setting: Setting,
    period_seconds: float,
    rng: np.random.Generator,
) -> Refit:
    spec, requests = situation.spec, situation.view.requests
    translation = setting.translation
    assert translation
    longest = max(each.rolling_seconds or USUAL_SECONDS.get(each.every, 0) for each in spec.calendars)
    eras = [era for era in _eras(situation, everything) if era.rate > 0]
    # A morning is no sample of a day. It serves only until there is one.
    whole = [era for era in eras if era.seconds >= 0.8 * longest]
    has_timed_samples = situation.samples and situation.period_seconds >= 0.8 * longest
    eras = whole if whole or has_timed_samples else eras

    def traffic(samples: Samples, count: float) -> Traffic:
        return Traffic.evenly(translation.priced(samples).batch.as_charged(), count)

    live = [traffic(_as_samples(era, accounts), era.rate * period_seconds) for era in eras]
    samples = [traffic(*situation.samples)] if situation.samples and len(eras) < MOST_ERAS else []
    if not live + samples:
        return Refit(Finding(0.0), steadily_due(requests, spec.horizon))
    if longest >= DAY_SECONDS:  # shorter eras differ as the hours of a day do
        live = without_odd_latest(live, samples)
    priced_spec = translation.whole_spec
    pooled = pool(priced_spec, live + samples, rng)
    horizon = max(round(pooled.traffic.count), 1)
    policy = whole_period_policy(priced_spec.with_horizon(horizon), pooled.traffic.requests, rng, setting)
    present = everything[everything.era == situation.era]
    is_over = bool(present) and present.count >= max(horizon, FEWEST_IN_AN_ERA) and present.seconds >= longest
    return Refit(
        finding_of(priced_spec, live, samples, pooled),
        steadily_due(requests, horizon),
        *policy,
        is_over,
    )


def refit_season(
    situation: Situation,
    everything: History,
    accounts: Accounts,
    timeline: list[Stretch],
    observed: list[Observed],
    untried: list[str],
    rng: np.random.Generator,
) -> Refit:
    spec, view, given = situation.spec, situation.view, situation.samples
    assert spec.season_days
    pasts = [
        Past(_as_samples(era, accounts), era.count / len(era), SEASONS_FADING**age)
        for age, era in enumerate(_eras(situation, everything))
    ]
    live_count = sum(past.trust * past.weight * len(past.samples) for past in pasts)
    if given and len(pasts) < MOST_ERAS:
        recent = whole_seasons(given.samples, spec.season_days)[0]
        pasts.append(Past(recent, given.horizon / len(given.samples), SEASONS_FADING ** len(pasts)))
    if not pasts:
        return Refit(Finding(0.0), Due())
    future = unroll(spec, pasts, view.now if view.began is None else view.began, view.now, MOST_UNROLLED)
    spec = spec.with_horizon(max(round(future.count_in_a_season), 1))
    translation = fit(
        spec, [Source(future.samples, future.horizon)], observed, future.seconds, future.season, untried
    )
    translation = replace(translation, stretch=future.horizon / spec.horizon)
    setting = setting_of(translation, timeline, future.seconds)
    assert setting.translation
    requests = setting.translation.priced(future.samples).batch.as_charged()
    policy = whole_period_policy(translation.whole_spec, requests, rng, setting)
    present = everything[everything.era == situation.era]
    return Refit(
        Finding(0.0, live_count / sum(past.trust * past.weight * len(past.samples) for past in pasts)),
        seasonally_due(spec, view.requests, given),
        *policy,
        bool(present) and present.seconds >= future.season.days * DAY_SECONDS,
    )


def _eras(situation: Situation, everything: History) -> list[History]:
    """The latest first."""
    known = everything[everything.period >= situation.trained_in]
    eras = known.cut(np.diff(known.era) != 0)[::-1]
    if (
        len(eras) > 1
        and eras[0].period[0] == eras[1].period[0]
        and eras[0].count < YOUNG_SHARE * eras[1].count
    ):
        # It is kept at a higher rate, so it is thinned to the other's.
        share = min(len(eras[1]) / eras[1].count * eras[0].count / len(eras[0]), 1.0)
        young = len(known) - len(eras[0])
        eras[:2] = [known[np.r_[young - len(eras[1]) : young, young : len(known) : round(1 / share)]]]
    return eras[:MOST_ERAS]


def _as_samples(era: History, accounts: Accounts) -> Samples:
    return era.as_samples(accounts, np.arange(len(era)) / len(era))
