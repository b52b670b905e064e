"""Samples and live traffic out of a single log: by a split in time, or by the paper's preview."""

import math
from collections.abc import Sequence
from datetime import timedelta, timezone
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from service.backtest.logs import without_retries
from service.core import calendar
from service.core.errors import Invalid
from service.core.placing import place_samples
from service.core.request import Request
from service.core.samples import Samples, gather_samples
from service.core.spec import Spec, Window
from service.translation.seasons import stretch_of

DEFAULT_P = 0.1


class Parts(NamedTuple):
    spec: Spec
    served: Spec  # the same, without what a training on the whole log would find out by itself
    samples: Samples
    periods: Sequence[Sequence[Request]]
    notes: list[str]


def divide(log: Sequence[Request], spec: Spec, split: float | None, p: float | None) -> Parts:
    if not log:
        raise Invalid("the log holds no requests; give at least one", "no_samples")
    if split is not None:
        return _split(log, spec, split, [])
    if spec.season_days and p is None:
        middle = float(np.median(_times(log)))
        return _split(log, spec, middle, [f"The log was split in the middle, at {_shown(middle, spec)}."])
    if spec.season_days:
        raise Invalid("p: a season needs all of a stretch of traffic; give a split instead")
    whole = spec.with_horizon(spec.horizon or _horizon_of(log, spec))
    samples, previewed = draw_preview(log, whole, DEFAULT_P if p is None else p)
    return Parts(whole, spec, samples, [previewed], [])


def is_before(request: Request, split: float) -> bool:
    return _time_of(request) < split


def draw_preview(requests: Sequence[Request], spec: Spec, p: float) -> tuple[Samples, Sequence[Request]]:
    """The paper's p-Preview: a random share of the log as samples, and the log with a `t` to pair them by."""
    if not 0 < p <= 1:
        raise Invalid(f"p: must be above 0 and at most 1, not {p}")
    log = without_retries(requests)
    if all(request.t is None and request.time is None for request in log):
        log = [replace(request, t=t) for t, request in enumerate(log)]
    # Its own stream, so that the draw tells nothing of the training's shuffle.
    shown = np.random.default_rng([spec.seed, 1]).permutation(len(log))[: max(round(p * len(log)), 1)]
    return gather_samples([[log[index] for index in np.sort(shown).tolist()]], spec), log


def _split(log: Sequence[Request], spec: Spec, split: float, notes: list[str]) -> Parts:
    times = _times(log)
    if not min(times) < split <= max(times):
        span = f"{_shown(min(times), spec)} to {_shown(max(times), spec)}"
        raise Invalid(f"split: {_shown(split, spec)} leaves one side empty; the log runs from {span}")
    past = [request for request in log if is_before(request, split)]
    live = [request for request in log if not is_before(request, split)]
    samples = gather_samples([past], spec)
    has_dates = any(map(calendar.split_date, samples.accounts.members))
    if has_dates and not spec.season_days:
        notes.append("Past dates say nothing of later ones without season_days, such as 7 or 364.")
    elif not (spec.window or spec.horizon or spec.season_days) and "period" in spec.resets:
        # How long the budget must last is the user's to know, but how many will come is not.
        first, last = stretch_of(samples.time)
        seconds = math.floor(max(times) - split) + 1
        start = calendar.as_datetime(split, spec.timezone)
        window = Window(start.replace(tzinfo=timezone(start.utcoffset() or timedelta())), float(seconds))
        spec = spec.changed(window=window, horizon=max(round(len(past) * seconds / (last - first)), 1))
        notes.append(
            f"All after the split was taken for one period, with a horizon of {spec.horizon:,} by the"
            " samples' rate. If budgets start again, give a window."
        )
    return Parts(spec, spec, samples, [live], notes)


def _horizon_of(log: Sequence[Request], spec: Spec) -> int:
    samples = gather_samples([log], spec)
    return place_samples(spec, samples.batch, samples.time).horizon


def _times(log: Sequence[Request]) -> list[float]:
    return list(map(_time_of, log))


def _time_of(request: Request) -> float:
    if request.time is None:
        raise Invalid(
            "split: a request has no `time`; to be split, or to have seasons, each needs one", "no_time"
        )
    return float(request.time)


def _shown(time: float, spec: Spec) -> str:
    return f"{calendar.as_datetime(time, spec.timezone):%Y-%m-%d %H:%M:%S}"
