"""A refit where some budget lasts as long as the period: as that begins, or in its middle."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service import pacing
from service.black_boxes import black_box
from service.core.accounts import Accounts
from service.core.arrays import Floats
from service.core.batch import NO_T, Batch
from service.core.samples import Source
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.refits import corrections, within_period
from service.refits.between_periods import Pool, pool, without_odd_latest
from service.refits.corrections import Drift
from service.refits.history import History
from service.refits.policies import paced_policy, tempered, whole_period_policy
from service.refits.refutation import refuted
from service.refits.schedule import Due, next_due
from service.refits.situation import Finding, Refit, Situation, size_within_bounds
from service.training.setting import Setting
from service.translation.translation import Translation

MOST_PERIODS = 32
# The present progress is the median of the latest requests', so that no one caller sets it.
LATEST_REQUESTS = 5
# A period that was watched only from this progress on is no fair sample of a whole one.
LATE_START = 0.1


class Periods(NamedTuple):
    earlier: list[Source]  # the latest first
    live: Source | None  # this one so far
    progress: float


def periods_of(situation: Situation, everything: History, accounts: Accounts) -> Periods:
    spec, view = situation.spec, situation.view
    by_period = everything.by_period()
    earlier = _earlier_periods(situation, by_period, accounts)
    now = view.requests / (spec.horizon or np.inf) if view.clock is None else view.clock
    live = everything[(everything.period == view.period) & (everything.place < view.requests)]
    if situation.is_opening or not live:
        return Periods(earlier, None, now)
    progress = live.progress(spec, spec.horizon, situation.period_seconds)
    last = live[-1:]
    if not np.isnan(last.stated_progress(spec.horizon)[0]) or (
        last.is_timed[0] and situation.period_seconds > 0
    ):
        now = float(np.median(progress[-LATEST_REQUESTS:]))
    count = view.requests - _requests_missed(situation, view.period)
    return Periods(earlier, Source(live.as_samples(accounts, progress), count), now)


def refit_period(
    situation: Situation,
    periods: Periods,
    setting: Setting,
    has_news: bool,
    rng: np.random.Generator,
) -> Refit:
    """`has_news` says that expectations have changed."""
    translation = setting.translation

    def traffic(source: Source) -> Traffic:
        requests = (
            translation.priced(source.samples).batch.as_charged() if translation else source.samples.batch
        )
        return Traffic.evenly(requests, source.horizon)

    spec = translation.whole_spec.with_horizon(situation.spec.horizon) if translation else situation.spec
    samples = [traffic(situation.samples)] if situation.samples else []
    earlier = without_odd_latest(list(map(traffic, periods.earlier)), samples)
    if spec.mode == "paced" and earlier and samples and any(refuted(spec, samples[0], earlier[0], 0.0, 1.0)):
        samples = []
    if situation.is_opening or spec.mode != "paced":
        due = Due() if situation.is_opening else Due(math.inf, math.inf, math.inf)
        is_worth_training = (situation.is_opening and periods.earlier) or (has_news and earlier + samples)
        found = (
            _opening(spec, earlier, samples, setting, rng) if is_worth_training else Refit(Finding(0.0), due)
        )
        return found._replace(due=due)

    now, due = periods.progress, next_due(periods.progress, situation.view.requests)
    since = (
        _watched_from(situation, situation.view.period, periods.live.samples.batch) if periods.live else now
    )
    if not (periods.live and since < now < 1):
        return Refit(Finding(min(now, 1.0)), due)
    seen = traffic(periods.live)
    placed = replace(seen.requests, progress=np.minimum(seen.requests.progress, np.nextafter(now, 0)))
    live = tempered(spec, Traffic(placed, seen.weight), 1 / (now - since))
    used = _used(situation, translation, now)
    price = np.zeros(len(used)) if translation else situation.price
    start = pacing.Start(now, used, np.maximum(spec.lower - used, 0.0), price)
    prior = tempered(spec, pool(spec, earlier + samples, rng).traffic) if earlier or samples else None
    forecast = within_period.forecast(spec, prior, live, since, start)
    finding = Finding(now, forecast.live_share, forecast.correction.measured)
    if not (forecast.is_news or has_news or situation.was_refitted):
        return Refit(finding, next_due(now, situation.view.requests, is_as_forecast=True))
    arrays, report = paced_policy(spec, forecast.traffic, start, rng, setting)
    # A forecast that repeats the live traffic foresees little, while most of the period is unseen.
    foresight = np.array([1 - forecast.live_share * (1 - now)])
    added = {"only_for_period": np.array([situation.view.period]), "pacing/foresight": foresight}
    return Refit(finding, due, {**arrays, **added}, report)


def _used(situation: Situation, translation: Translation | None, now: float) -> Floats:
    """By column. One whose spans are not the period, or that is a member's, is taken to be on course."""
    used = situation.view.used
    if not translation:
        return used
    if translation.staying is not None:
        used = used * translation.staying[:, int(now * translation.staying.shape[1])]
    is_own = translation.follows_the_period & (np.arange(len(translation.resource)) < len(used))
    upper = translation.whole_spec.upper
    even = now * np.where(np.isfinite(upper), upper, translation.whole_spec.lower)
    return np.where(is_own, used[translation.resource], even)


def _opening(
    spec: Spec,
    earlier: list[Traffic],
    samples: list[Traffic],
    setting: Setting,
    rng: np.random.Generator,
) -> Refit:
    """A training like any other, which knows nothing of the requests of the period that it serves."""
    pooled = pool(spec, earlier + samples, rng)
    requests = pooled.traffic.requests
    if black_box(spec.algorithm).SLOW:
        size = size_within_bounds(len(requests), len(requests.value), len(requests.amount), is_slow=True)
        requests = requests.take(np.sort(rng.permutation(len(requests))[:size]))
    policy = whole_period_policy(spec.with_horizon(_horizon(spec, pooled, requests)), requests, rng, setting)
    return Refit(finding_of(spec, earlier, samples, pooled), Due(), *policy)


def finding_of(spec: Spec, live: list[Traffic], samples: list[Traffic], pooled: Pool) -> Finding:
    latest, *older = live + samples
    drift = (
        corrections.by_samples(spec, older[0], latest, 0.0, np.nextafter(1, 2)).measured if older else Drift()
    )
    return Finding(0.0, sum(pooled.sizes[: len(live)]) / len(pooled.traffic), drift)


def _horizon(spec: Spec, pooled: Pool, requests: Batch) -> int:
    """The count that periods really have. But where requests have a `t`, the horizon is also its scale."""
    count = max(round(pooled.traffic.count), 1)
    return count if (requests.t == NO_T).all() else spec.horizon or max(count, int(requests.t.max()) + 1)


def _earlier_periods(situation: Situation, by_period: dict[int, History], accounts: Accounts) -> list[Source]:
    """A period that was only partly watched serves only if there is nothing else."""
    periods = [period for period in by_period if situation.trained_in <= period < situation.view.period]
    earlier: list[Source] = []
    for period in sorted(periods, reverse=True)[:MOST_PERIODS]:
        length = by_period[period].length
        count = length - _requests_missed(situation, period)
        progress = by_period[period].progress(situation.spec, length, situation.period_seconds)
        seen = by_period[period].as_samples(accounts, progress)
        since = _watched_from(situation, period, seen.batch)
        if since <= LATE_START:
            earlier.append(Source(seen, count))
        elif not earlier and situation.samples is None and since < 1:
            stretched = replace(seen.batch, progress=(progress - since) / (1 - since))
            earlier.append(Source(replace(seen, batch=stretched), count / (1 - since)))
    return earlier


def _requests_missed(situation: Situation, period: int) -> int:
    since_period, since_requests = situation.kept_since
    return since_requests if period == since_period else 0


def _watched_from(situation: Situation, period: int, seen: Batch) -> float:
    """Learning may have been turned on after a period's first requests, or after its window had opened."""
    since_period, since_requests = situation.kept_since
    began_late = period == since_period and (since_requests or situation.spec.window)
    return float(seen.progress.min()) if began_late else 0.0
