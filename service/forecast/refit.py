"""One refit, from what an allocator holds to its next policy. The service and backtests both call this."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from service import pacing
from service.black_boxes import black_box
from service.core.arrays import Arrays, Floats
from service.core.batch import NO_T, Batch
from service.core.request import stated_progress
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.forecast import corrections, kept, within_period
from service.forecast.between_periods import Pool, pool
from service.forecast.corrections import Drift
from service.forecast.kept import Kept
from service.forecast.mid_period_policy import mid_period_policy
from service.forecast.schedule import Due, next_due
from service.method.outliers import temper
from service.method.training import train
from service.solvers.reach import closest_plan

# A refit reads a random share of the user's samples within these bounds. The second pair is for `krtv`.
MOST_SAMPLES, MOST_USES = 20_000, 400_000
MOST_SLOW_SAMPLES, MOST_SLOW_USES = 2_000, 100_000
MOST_PERIODS = 32
# The present progress is the median of the latest requests', so that no one caller sets it.
LATEST_REQUESTS = 5
# A period that was watched only from this progress on is no fair sample of a whole one.
LATE_START = 0.1


@dataclass(frozen=True)
class Situation:
    spec: Spec
    samples: Traffic | None  # the user's
    trained_in: int  # their period, or 0. Traffic from before it is superseded.
    kept: list[bytes]
    kept_since: tuple[int, int]  # the period in which learning was turned on, and its requests by then
    period: int
    requests: int
    clock: float | None
    used: Floats
    price: Floats  # as the serving policy planned them
    is_opening: bool  # the period has begun, and nothing was trained for it yet
    was_refitted: bool  # the serving policy comes from this period's own traffic


class Finding(NamedTuple):
    progress: float
    live_share: float | None = None
    drift: Drift = Drift()


class Refit(NamedTuple):
    finding: Finding
    due: Due
    arrays: Arrays | None = None  # None if the serving policy stays
    report: dict[str, Any] | None = None


def refit(situation: Situation) -> Refit:
    by_period = kept.by_period(kept.unpack(situation.kept))
    earlier = _earlier_periods(situation, by_period)
    samples = [] if situation.samples is None else [situation.samples]
    rng = np.random.default_rng([situation.spec.seed, situation.period])
    if situation.is_opening:
        return _opening(situation.spec, earlier, samples, rng)
    prior = pool(situation.spec, earlier + samples, rng).traffic if earlier or samples else None
    live = [one for one in by_period.get(situation.period, []) if one.place < situation.requests]
    return _mid_period(situation, prior, live, rng)


def size_within_bounds(requests: int, options: int, uses: int, is_slow: bool = False) -> int:
    """How many requests of a shuffled batch a refit may take."""
    most_requests, most_uses = (MOST_SLOW_SAMPLES, MOST_SLOW_USES) if is_slow else (MOST_SAMPLES, MOST_USES)
    return max(min(requests, most_requests, most_uses * requests // max(options, uses, 1)), 1)


def _opening(spec: Spec, earlier: list[Traffic], samples: list[Traffic], rng: np.random.Generator) -> Refit:
    """A training like any other, which knows nothing of the period that it serves."""
    if not earlier:
        return Refit(Finding(0.0), Due())
    pooled = pool(spec, earlier + samples, rng)
    requests = pooled.traffic.requests
    if black_box(spec.algorithm).SLOW:
        size = size_within_bounds(len(requests), len(requests.value), len(requests.amount), is_slow=True)
        requests = requests.take(np.sort(rng.permutation(len(requests))[:size]))
    trained = train(spec.with_horizon(_horizon(spec, pooled, requests)), requests)

    latest, *older = earlier + samples
    drift = (
        corrections.by_samples(spec, older[0], latest, 0.0, np.nextafter(1, 2)).measured if older else Drift()
    )
    live_share = sum(pooled.sizes[: len(earlier)]) / len(pooled.traffic)
    return Refit(Finding(0.0, live_share, drift), Due(), trained.arrays, trained.report)


def _horizon(spec: Spec, pooled: Pool, requests: Batch) -> int:
    """The count that periods really have. But where requests have a `t`, the horizon is also its scale."""
    count = max(round(pooled.traffic.count), 1)
    return count if (requests.t == NO_T).all() else spec.horizon or max(count, int(requests.t.max()) + 1)


def _mid_period(
    situation: Situation, prior: Traffic | None, live: list[Kept], rng: np.random.Generator
) -> Refit:
    spec, requests = situation.spec, situation.requests
    now = requests / (spec.horizon or np.inf) if situation.clock is None else situation.clock
    if not live:
        return Refit(Finding(min(now, 1.0)), next_due(now, requests))
    missed = _requests_missed(situation, situation.period)
    seen = kept.as_traffic(live, spec, requests - missed, spec.horizon)
    since = _watched_from(situation, situation.period, seen)
    if stated_progress(live[-1].request, spec.horizon) is not None:
        now = float(np.median(seen.requests.progress[-LATEST_REQUESTS:]))
    due = next_due(now, requests)
    if not since < now < 1:
        return Refit(Finding(min(now, 1.0)), due)

    placed = replace(seen.requests, progress=np.minimum(seen.requests.progress, np.nextafter(now, 0)))
    traffic = _tempered(spec, Traffic(placed, seen.weight), 1 / (now - since))
    start = pacing.Start(now, situation.used, np.maximum(spec.lower - situation.used, 0.0), situation.price)
    found = within_period.forecast(spec, prior and _tempered(spec, prior), traffic, since, start)
    finding = Finding(now, found.live_share, found.correction.measured)
    if not (found.is_news or situation.was_refitted):
        return Refit(finding, due)
    arrays, report = mid_period_policy(spec, found.traffic, _within_reach(spec, found.traffic, start), rng)
    return Refit(finding, due, {**arrays, "only_for_period": np.array([situation.period])}, report)


def _within_reach(spec: Spec, traffic: Traffic, start: pacing.Start) -> pacing.Start:
    if spec.problem != "packing_covering":
        return start
    rest = traffic.between(start.progress, np.inf)
    reach = closest_plan(rest.requests, np.maximum(spec.upper - start.used, 0.0), start.owed, rest.weight)
    return replace(start, owed=reach.lower) if reach else start


def _earlier_periods(situation: Situation, by_period: dict[int, list[Kept]]) -> list[Traffic]:
    """The latest first. A period that was only partly watched serves only if there is nothing else."""
    periods = [period for period in by_period if situation.trained_in <= period < situation.period]
    earlier = []
    for period in sorted(periods, reverse=True)[:MOST_PERIODS]:
        length = by_period[period][-1].place + 1
        count = length - _requests_missed(situation, period)
        seen = kept.as_traffic(by_period[period], situation.spec, count, length)
        since = _watched_from(situation, period, seen)
        if since <= LATE_START:
            earlier.append(seen)
        elif not earlier and situation.samples is None and since < 1:
            stretched = replace(seen.requests, progress=(seen.requests.progress - since) / (1 - since))
            earlier.append(Traffic.evenly(stretched, count / (1 - since)))
    return earlier


def _requests_missed(situation: Situation, period: int) -> int:
    since_period, since_requests = situation.kept_since
    return since_requests if period == since_period else 0


def _watched_from(situation: Situation, period: int, seen: Traffic) -> float:
    """Learning may have been turned on after a period's first requests, or after its window had opened."""
    since_period, since_requests = situation.kept_since
    began_late = period == since_period and (since_requests or situation.spec.window)
    return float(seen.requests.progress.min()) if began_late else 0.0


def _tempered(spec: Spec, traffic: Traffic, stretch: float = 1.0) -> Traffic:
    """`stretch` is how many times longer a period is than what the traffic covers."""
    weight = stretch * traffic.count / len(traffic)
    return Traffic(temper(traffic.requests, spec, weight).batch, traffic.weight)
