"""Prometheus metrics. Workers count into shared files, so any one of them can answer for all."""

import os
from collections import Counter as Tally
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import islice

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.metrics_core import Metric

from service.deciding.decisions import REASONS, Decision, Slot
from storage.errors import StorageError

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
# Only the budget gauges carry users' names, and these bound them.
MOST_ALLOCATORS, MOST_RESOURCES = 100, 20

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
_BY_REASON = {reason: _DECISIONS.labels(reason) for reason in REASONS.values()}


def count_decisions(slots: Iterable[Slot]) -> None:
    tally = Tally([slot.replayed or slot.reason for slot in slots if isinstance(slot, Decision)])
    for kind, count in tally.items():
        count_decision(kind, count)


def count_decision(reason_or_replayed: str | bool, count: int = 1) -> None:
    (_BY_REASON[reason_or_replayed] if isinstance(reason_or_replayed, str) else _REPLAYS).inc(count)


def count_storage_error(error: StorageError) -> None:
    _STORAGE_ERRORS.labels(error.kind).inc()


@cache
def call_seconds(route: str, status: int) -> Histogram:
    return _CALL_SECONDS.labels(route, status)


def exposition(budget_use: Mapping[str, Mapping[str, float]] | None) -> bytes:
    """`budget_use` is None if Redis did not answer."""
    registry = CollectorRegistry()
    if SHARED_FOLDER_VARIABLE in os.environ:
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    else:
        registry.register(_OWN)
    registry.register(_Ledgers(budget_use))
    return generate_latest(registry)


class _Ledgers:
    """Read from Redis at each scrape, so every replica reports the same."""

    def __init__(self, budget_use: Mapping[str, Mapping[str, float]] | None) -> None:
        self._budget_use = budget_use

    def collect(self) -> Iterable[Metric]:
        up = GaugeMetricFamily(
            "allotment_storage_up", "Whether Redis answered.", self._budget_use is not None
        )
        each = GaugeMetricFamily(
            "allotment_budget_used_ratio", "Use over max.", labels=["allocator", "resource"]
        )
        fullest = GaugeMetricFamily(
            "allotment_fullest_budget_used_ratio", "The highest use over max.", labels=["allocator"]
        )
        for allocator, shares in (self._budget_use or {}).items():
            fullest.add_metric([allocator], max(shares.values(), default=0.0))
            for resource, share in islice(shares.items(), MOST_RESOURCES):
                each.add_metric([allocator, resource], share)
        return up, each, fullest
