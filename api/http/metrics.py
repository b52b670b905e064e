"""Prometheus metrics. Workers count into shared files, so any one of them can answer for all."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import get_args

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess, values
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.metrics_core import Metric

from api.process.scratch_folder import SHARED_FOLDER_VARIABLE
from service.deciding.decisions import REASONS, Decision, Slot
from service.refit_jobs.refitting import Ending
from service.reporting.gauges import Budgets
from storage.errors import StorageError
from storage.folders import mend_folder

# Only the budget gauges carry users' names, and these bound them.
MOST_ALLOCATORS, MOST_RESOURCES = 100, 20

_SHARED_FOLDER = os.environ.get(SHARED_FOLDER_VARIABLE)
_file_suffix = f"{os.getpid()}"
if _SHARED_FOLDER:
    mend_folder(_SHARED_FOLDER)
    values.ValueClass = values.MultiProcessValue(lambda: _file_suffix)  # type: ignore[no-untyped-call]

_OWN = CollectorRegistry()
_LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)

_DECISIONS = Counter("allotment_decisions", "New decisions.", ["reason"], registry=_OWN)
_REPLAYS = Counter("allotment_replays", "Decisions given again for a repeated id.", registry=_OWN)
_STORAGE_ERRORS = Counter("allotment_storage_errors", "Failed attempts on Redis.", ["kind"], registry=_OWN)
_CALL_SECONDS = Histogram(
    "allotment_call_seconds",
    "Time to answer a call.",
    ["route", "status"],
    buckets=_LATENCY_BUCKETS,
    registry=_OWN,
)
TRAINING_SECONDS = Histogram(
    "allotment_training_seconds", "Time to train.", buckets=(0.1, 0.5, 2, 10, 30, 120, 600), registry=_OWN
)
_REFITS = Counter("allotment_refits", "Refits, by how they ended.", ["ending"], registry=_OWN)
_REFIT_SECONDS = Histogram(
    "allotment_refit_seconds", "Time to refit.", buckets=(0.1, 0.5, 2, 10, 30, 120), registry=_OWN
)
_BY_ENDING = {ending: _REFITS.labels(ending) for ending in get_args(Ending)}
_BY_REASON = {reason: _DECISIONS.labels(reason) for reason in REASONS.values()}
# Each starts at zero, since Prometheus sees no increase in a counter's first value.
for _kind in (
    "unreachable", "timeout", "loading", "read_only", "full", "denied", "moving", "unreplicated", "refused"
):  # fmt: skip
    _STORAGE_ERRORS.labels(_kind)


def count_decisions(slots: Iterable[Slot]) -> None:
    kinds = [slot.replayed or slot.reason for slot in slots if type(slot) is Decision]
    for kind in set(kinds):
        count_decision(kind, kinds.count(kind))


def count_decision(reason_or_replayed: str | bool, count: int = 1) -> None:
    (_BY_REASON[reason_or_replayed] if isinstance(reason_or_replayed, str) else _REPLAYS).inc(count)


def count_refit(ending: Ending, seconds: float) -> None:
    _BY_ENDING[ending].inc()
    _REFIT_SECONDS.observe(seconds)


def count_storage_error(error: StorageError) -> None:
    _STORAGE_ERRORS.labels(error.kind).inc()


@cache
def call_seconds(route: str, status: int) -> Histogram:
    return _CALL_SECONDS.labels(route, status)


def mend_shared_files() -> None:
    """If a cleaner has removed this worker's files, count from zero in new ones, as after a restart."""
    global _file_suffix
    paths = [f"{_SHARED_FOLDER}/{kind}_{_file_suffix}.db" for kind in ("counter", "histogram")]
    if _SHARED_FOLDER and not all(map(os.path.exists, paths)):
        with suppress(OSError):
            mend_folder(_SHARED_FOLDER)
            _file_suffix = f"{os.getpid()}-{time.time_ns()}"
            _REPLAYS.inc(0)  # the next count of any kind opens the new files


def exposition(
    budgets: Mapping[str, Budgets] | None, is_keys_file_good: bool | None, *, with_totals: bool
) -> bytes:
    """`budgets` is None if Redis did not answer. The totals tell of every allocator's traffic."""
    registry = CollectorRegistry()
    if with_totals and _SHARED_FOLDER:
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    elif with_totals:
        registry.register(_OWN)
    registry.register(_Gauges(budgets, is_keys_file_good))
    return generate_latest(registry)


@dataclass(eq=False)
class _Gauges:
    """Read at each scrape, and the budgets from Redis, so that every replica reports the same."""

    budgets: Mapping[str, Budgets] | None
    is_keys_file_good: bool | None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("allotment_storage_up", "Whether Redis answered.", self.budgets is not None)
        if self.is_keys_file_good is not None:
            about = "Whether the keys file can be read."
            yield GaugeMetricFamily("allotment_keys_file_good", about, self.is_keys_file_good)
        each = partial(GaugeMetricFamily, labels=["allocator", "resource"])
        whole = partial(GaugeMetricFamily, labels=["allocator"])
        used = each("allotment_budget_used_ratio", "Use over max.")
        planned = each("allotment_budget_planned_ratio", "The use that was planned by now, over max.")
        fullest = whole("allotment_fullest_budget_used_ratio", "The highest use over max.")
        widest = whole("allotment_widest_plan_gap_ratio", "The use furthest from its plan, less that plan.")
        for allocator, budgets in (self.budgets or {}).items():
            fullest.add_metric([allocator], budgets.used.max(initial=0.0))
            if len(gaps := (budgets.used - budgets.planned)[~np.isnan(budgets.planned)]):
                widest.add_metric([allocator], gaps[np.abs(gaps).argmax()])
            for resource, share, plan in islice(zip(*budgets, strict=True), MOST_RESOURCES):
                used.add_metric([allocator, resource], share)
                if not np.isnan(plan):
                    planned.add_metric([allocator, resource], plan)
        yield from (used, planned, fullest, widest)
