"""The training samples, gathered a few at a time into flat arrays."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from service.core.arrays import Floats, Ints
from service.core.batch import NO_T, Batch, concatenate, flatten
from service.core.errors import Invalid
from service.core.request import Sample
from service.core.spec import Spec

# At each end, this many timestamps may lie further from the rest than those span, and then mark no end.
_MOST_STRAYS, _FEWEST_TIMES_TO_JUDGE = 2, 20


@dataclass(frozen=True)
class Samples:
    batch: Batch
    option_name: Ints  # by option: an index into `option_names`
    option_names: list[str]


def gather_samples(chunks: Iterable[list[Sample]], spec: Spec) -> Samples:
    """Holds one chunk of objects at a time. The requests must have passed `check_requests`."""
    names: defaultdict[str, int] = defaultdict(count().__next__)
    batches, codes, times = [], [], []
    for chunk in filter(None, chunks):
        flat = flatten(chunk, spec)
        batches.append(flat.batch)
        codes.append(np.array([names[option.id] for option in flat.options], np.int32))
        times.append(np.array([sample.time for sample in chunk], np.float64))
    if not batches:
        raise Invalid("samples: there are none; send at least one", "no_samples")
    batch = concatenate(batches)
    progress = np.where(np.isnan(batch.progress), _progress_by_time(np.concatenate(times)), batch.progress)
    return Samples(replace(batch, progress=progress), np.concatenate(codes), list(names))


def with_progress(samples: Batch, horizon: int) -> Batch:
    """Give every sample a progress: its own, else `t / horizon`, else its place in the order."""
    by_order = np.arange(len(samples)) / len(samples)
    fallback = np.where(samples.t == NO_T, by_order, np.minimum(samples.t / horizon, 1.0))
    return replace(samples, progress=np.where(np.isnan(samples.progress), fallback, samples.progress))


def horizon_of(samples: Batch) -> int:
    """The samples' count for one period, where the spec leaves the horizon out.

    They span several periods if their `t` or progress starts again. The horizon is also the scale of `t`.
    """
    t = samples.t[samples.t != NO_T]
    order = t.astype(np.float64) if len(t) else samples.progress[~np.isnan(samples.progress)]
    steps = np.diff(order)
    restarts = int((steps < -np.ptp(order) / 2).sum()) if len(steps) else 0
    is_in_order = restarts == (steps < 0).sum()
    periods = 1 + restarts if is_in_order else 1
    return max(round(len(samples) / periods), int(t.max(initial=0)) + 1)


def _progress_by_time(times: Floats) -> Floats:
    known = _without_strays(np.sort(times[~np.isnan(times)]))
    if not len(known) or known[0] == known[-1]:
        return np.full(len(times), np.nan)
    progress: Floats = (times.clip(known[0], known[-1]) - known[0]) / (known[-1] - known[0])
    return progress


def _without_strays(times: Floats) -> Floats:
    """A mistyped year would squeeze all the others into one moment. The times must be in order."""
    if len(times) < _FEWEST_TIMES_TO_JUDGE:
        return times
    first, last = times[_MOST_STRAYS], times[-1 - _MOST_STRAYS]
    span = last - first
    kept: Floats = times[(first - span <= times) & (times <= last + span)] if span else times
    return kept
