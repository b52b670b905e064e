"""Where in its period a request lies, and how many requests a period has."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.core import calendar
from service.core.arrays import Floats
from service.core.batch import NO_T, Batch
from service.core.spec import Spec
from service.core.view import FIRST_TIMES, LedgerView

NO_HORIZON = "The spec has no horizon, so it was set to"
# At each end, up to this share of the timestamps may be strays, or so many. They then mark no end.
_STRAYS_SHARE, _FEW_STRAYS, _FEWEST_TIMES_TO_JUDGE = 0.01, 5, 20
# A gap sets them apart if it is so many times the longest among the rest, and this share of what those span.
_STRAY_GAPS, _STRAY_SHARE = 5, 0.05
# A period's first time is stale if it is this share of a period before the next few, and so many times as
# long as those take.
_STALE_SHARE, _STALE_GAPS = 0.02, 10
# Samples that cover less of a window than the first share stand for all of it. The second earns a warning.
_STRETCHED_BELOW, _PARTIAL_BELOW = 0.25, 0.6
# A time this many of the samples' spans from the period's first request shows that one of the two is wrong.
_CREDIBLE_PROGRESS = (-0.1, 2.0)


class Placement(NamedTuple):
    batch: Batch  # each request has a progress
    horizon: int
    period_seconds: float  # NaN if neither a window nor the samples tell
    warnings: list[str]


def window_place(spec: Spec, times: Floats) -> Floats:
    """Each time's window by its number, plus the share of that window which has passed."""
    window = spec.window
    assert window is not None
    if window.every:
        return calendar.place(window.every, times, spec.timezone, window.local_start)
    assert window.start is not None
    return (times - window.start.timestamp()) / window.usual_seconds


def window_at(spec: Spec, time: float) -> int:
    return math.floor(window_place(spec, np.array([time])).item())


def window_start(spec: Spec, number: int) -> float:
    window = spec.window
    assert window is not None
    if window.every:
        return calendar.start_of(window.every, number, spec.timezone, window.local_start)
    assert window.start is not None
    return window.start.timestamp() + number * window.usual_seconds


def clock_progress(spec: Spec, window: int, now: float) -> float | None:
    if not spec.window:
        return None
    return min(max(float(window_place(spec, np.array([now]))[0]) - window, 0.0), 1.0)


def running_times(spec: Spec, times: Floats, now: float) -> Floats:
    """Live requests' times, with the allocator's clock in the place of those that are absent."""
    clock = np.fmax(np.fmax.accumulate(times), now) if spec.clock == "requests" else now
    return np.where(np.isnan(times), clock, times)


def with_progress_by_time(
    requests: Batch, times: Floats, spec: Spec, view: LedgerView, period_seconds: float
) -> Batch:
    """For live requests with no progress or `t`. What time does not tell is left to the count."""
    if spec.clock == "requests" and (view.began is not None or not np.isnan(times[0])):
        times = running_times(spec, times, view.now)
    if spec.window:
        placed = window_place(spec, times)
        is_present = spec.clock == "requests"
        progress = (placed - view.window).clip(0, 1) if is_present else calendar.through(placed, view.window)
    else:
        progress = (times - _beginnings(times, view, period_seconds)) / period_seconds
        least, most = _CREDIBLE_PROGRESS
        progress = np.where((least <= progress) & (progress <= most), np.maximum(progress, 0), np.nan)
    is_open = np.isnan(requests.progress) & (requests.t == NO_T)
    return replace(requests, progress=np.where(is_open, progress, requests.progress))


def _beginnings(times: Floats, view: LedgerView, period_seconds: float) -> Floats | float:
    """By request: when the period began, as far as it and those before it tell."""
    known = view.first_times
    if view.began is not None and len(known) < min(view.requests, FIRST_TIMES):  # they were not kept
        return view.began
    if len(known) == FIRST_TIMES:
        return beginning(known, period_seconds)
    first_times = [*known, *times[:FIRST_TIMES].tolist()]
    is_early = len(known) + np.arange(1, len(times) + 1) < FIRST_TIMES
    return np.where(is_early, first_times[0], beginning(first_times, period_seconds))


def place_samples(spec: Spec, samples: Batch, times: Floats) -> Placement:
    """A sample's progress is its own, else its time's, else `t / horizon`, else its place in the order."""
    known = known_times(times)
    span = float(known[-1] - known[0]) if len(known) else 0.0
    by_time = (times.clip(known[0], known[-1]) - known[0]) / span if span else np.full(len(times), np.nan)
    periods, warnings = None, []
    if len(known) and spec.window and (spec.window.every or not spec.horizon):
        covered = span / spec.window.usual_seconds
        if covered >= _STRETCHED_BELOW:
            by_time = window_place(spec, times) % 1
            periods = _windows_covered(window_place(spec, known))
        elif span:
            periods = covered
        if 0 < covered < _PARTIAL_BELOW:
            taken = "as typical of all of it" if covered < _STRETCHED_BELOW else "to be all of its traffic"
            warnings.append(f"The samples' times cover {covered:.1%} of a window, and were taken {taken}.")

    samples = replace(samples, progress=np.where(np.isnan(samples.progress), by_time, samples.progress))
    own_horizon = horizon_of(samples, periods)
    if not (spec.horizon or spec.season_days):
        told = f"{NO_HORIZON} {own_horizon:,}, the samples' count for one period."
        warnings.insert(0, f"{told} If a period has more or fewer requests, PATCH it.")
    seconds = (
        spec.window.usual_seconds if spec.window else span * min(own_horizon / len(samples), 1) or np.nan
    )
    horizon = spec.horizon or own_horizon
    return Placement(with_progress(samples, horizon), horizon, seconds, warnings)


def weight_of(spec: Spec, times: Floats, horizon: float, period_seconds: float) -> float:
    """How many requests of its own time each sample stands for, if they all stand for `horizon`."""
    known = known_times(times)
    if not len(known) or not (covered := float(np.ptp(known)) / period_seconds) > 0:
        return 1.0
    # A window has quiet hours, so the samples of its busy ones are not taken to overstate them.
    return max(horizon * covered / len(times), min(horizon * math.ceil(covered) / len(times), 1.0))


def with_progress(samples: Batch, horizon: int) -> Batch:
    """Give every sample a progress: its own, else `t / horizon`, else its place in the order."""
    by_order = np.arange(len(samples)) / len(samples)
    fallback = np.where(samples.t == NO_T, by_order, np.minimum(samples.t / horizon, 1.0))
    return replace(samples, progress=np.where(np.isnan(samples.progress), fallback, samples.progress))


def horizon_of(samples: Batch, periods: float | None = None) -> int:
    """The samples' count for one period. The horizon is also the scale of `t`.

    Unless their number of periods is given, they span several if their `t` or progress starts again.
    """
    t = samples.t[samples.t != NO_T]
    if periods is None:
        order = t.astype(np.float64) if len(t) else samples.progress[~np.isnan(samples.progress)]
        steps = np.diff(order)
        restarts = int((steps < -np.ptp(order) / 2).sum()) if len(steps) else 0
        periods = 1 + restarts if restarts == (steps < 0).sum() else 1
    return max(round(len(samples) / periods), int(t.max(initial=0)) + 1)


def known_times(times: Floats) -> Floats:
    """In order, and without strays: a mistyped year would squeeze all the others into one moment."""
    times = np.sort(times[~np.isnan(times)])
    if len(times) < _FEWEST_TIMES_TO_JUDGE:
        return times
    most = max(int(_STRAYS_SHARE * len(times)), min(_FEW_STRAYS, len(times) // 10))
    gaps, span = np.diff(times), times[-1 - most] - times[most]
    if not span:
        return times
    is_wide = gaps > min(max(_STRAY_GAPS * gaps[most:-most].max(), _STRAY_SHARE * span), span)
    before, after = is_wide[:most].nonzero()[0], is_wide[::-1][:most].nonzero()[0]
    return times[before.max(initial=-1) + 1 : len(times) - 1 - after.max(initial=-1)]


def last_time(times: Floats) -> float:
    known = known_times(times)
    return float(known[-1]) if len(known) else math.nan


def beginning(first_times: Sequence[float], period_seconds: float) -> float:
    """When a period began, by the times of its first requests. Until there are enough, by the very first."""
    if len(first_times) < FIRST_TIMES:
        return first_times[0]
    times = sorted(first_times[:FIRST_TIMES])
    middle = FIRST_TIMES // 2
    longest = max(_STALE_SHARE * period_seconds, _STALE_GAPS * (times[middle + 1] - times[middle]))
    return next((time for time in first_times if abs(time - times[middle]) <= longest), first_times[0])


def _windows_covered(placed: Floats) -> float:
    """Those that have samples, less the share of a window's traffic that the first and the last one lack."""
    progress = placed % 1
    missing = (progress < progress[0]).mean() + (progress > progress[-1]).mean()
    windows = len(np.unique(np.floor(placed)))
    # A whole window's first request comes a little after some of the others' do.
    return windows - float(missing) if missing > 0.05 else windows
