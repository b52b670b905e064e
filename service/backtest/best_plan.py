"""The hindsight problem of some logs, which knows every outcome: one LP for each period, or one for them all.

Where use comes back, is replaced or is forced, the LP leaves out some of the ledger's rules, and is a bound.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.backtest.hindsight import Hindsight, hindsight
from service.backtest.logs import Budgets, Log
from service.black_boxes.protocol import Progress
from service.core.arrays import Floats, Ints, row_of_item, starts_of, sums
from service.core.batch import Batch, concatenate
from service.core.spec import Spec

# A resource that keeps less of its use than this is also limited at instants, by what is held then.
HELD_BELOW_SHARE = 0.1
MOST_HELD_USES = 1_500_000


def best_plans(spec: Spec, logs: Sequence[Log], budgets: Budgets, progress: Progress) -> list[Hindsight]:
    has_changes = any(each.force or each.replaces is not None for log in logs for each in log.requests)
    is_plain = not (spec.named or has_changes or any(log.final.is_stated.any() for log in logs))
    if is_plain or spec.problem == "load_balancing":
        upper = np.where(
            [index in spec.named or has_changes for index in range(len(spec.names))], np.inf, spec.upper
        )
        plans = []
        for log in logs:
            found = hindsight(
                spec.problem, _without_replaced(log) if has_changes else log.batch, upper, spec.lower
            )
            plans.append(replace(found, exact=found.exact and is_plain))
            progress(len(plans) / len(logs))
        return plans

    requests = concatenate([log.batch for log in logs])
    budget = np.concatenate(budgets.of_use)
    stated = np.concatenate([log.stated.batch.amount for log in logs])
    is_forced = np.array([each.force for log in logs for each in log.requests])[requests.request_of_use]
    # A settlement may pass a limit, so only what both the estimate and the outcome use is sure to fit.
    amount = np.where(
        is_forced, 0.0, requests.amount if spec.lower.any() else np.minimum(requests.amount, stated)
    )
    upper, lower = (
        np.append(spec.upper, np.inf)[budgets.resource],
        np.append(spec.lower, 0.0)[budgets.resource],
    )
    parts = [(requests.option_of_use, budget, amount)]
    for option, limit, held, most in (
        _held(logs, requests, budget, np.where(is_forced, 0.0, stated), upper),
        _either_or(logs, requests),
    ):
        parts.append((option, limit + len(upper), held))
        upper = np.append(upper, most)
    option, resource, amount = map(np.concatenate, zip(*parts, strict=True))
    order = option.argsort(kind="stable")
    use_start = starts_of(np.bincount(option, minlength=len(requests.value)))
    whole = replace(
        requests, use_start=use_start, resource=resource[order].astype(np.int32), amount=amount[order]
    )
    found = hindsight(spec.problem, whole, upper, np.append(lower, np.zeros(len(upper) - len(lower))))
    progress(1.0)
    is_relaxed = has_changes or any(log.final.is_stated.any() for log in logs)
    return [
        replace(found, exact=found.exact and not is_relaxed, infeasible=found.infeasible and not is_relaxed)
    ]


def _held(
    logs: Sequence[Log], requests: Batch, budget: Ints, stated: Floats, upper: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Uses of a new resource for each of some instants: their options, resources, amounts and limits."""
    time = np.concatenate([log.time for log in logs])[requests.request_of_use]
    seconds = np.nan_to_num(np.concatenate([log.final.seconds for log in logs]))[requests.option_of_use]
    declared = int(requests.resource.max(initial=0)) + 1
    keeps = sums(requests.resource, requests.amount, declared) / np.maximum(
        sums(requests.resource, stated, declared), 1e-300
    )
    # One that is replaced ends before its time.
    is_replaced = np.concatenate([_is_replaced(log) for log in logs])[requests.request_of_use]
    uses = (
        (keeps[requests.resource] < HELD_BELOW_SHARE)
        & (time == time)
        & (seconds > 0)
        & (upper[budget] < np.inf)
        & ~is_replaced
    ).nonzero()[0]
    if not len(uses):
        return uses, uses, np.zeros(0), np.zeros(0)

    # Each budget's instants lie on their own stretch of one line, which counts distinct times.
    moments = np.unique(time[uses])
    start = budget[uses] * (len(moments) + 1) + moments.searchsorted(time[uses])
    end = budget[uses] * (len(moments) + 1) + moments.searchsorted(time[uses] + seconds[uses])
    instants = np.unique(start)
    covered = int((instants.searchsorted(end) - instants.searchsorted(start)).sum())
    instants = instants[:: covered // MOST_HELD_USES + 1]
    first = instants.searchsorted(start)
    starts = starts_of(instants.searchsorted(end) - first)
    row = row_of_item(starts)
    instant = first[row] + np.arange(starts[-1]) - starts[row]
    return (
        requests.option_of_use[uses][row],
        instant,
        stated[uses][row],
        upper[instants // (len(moments) + 1)],
    )


def _either_or(logs: Sequence[Log], requests: Batch) -> tuple[Ints, Ints, Floats, Floats]:
    """Likewise: of a request and the one that replaces it, at most one earns."""
    latest: dict[str | None, int] = {}
    pairs = []
    for index, request in enumerate(request for log in logs for request in log.requests):
        if request.replaces is not None and request.replaces in latest:
            pairs.append((latest[request.replaces], index))
        latest[request.id] = index
    owners = np.array(pairs, np.int64).ravel()
    starts = starts_of(np.diff(requests.option_start)[owners])
    row = row_of_item(starts)
    options = requests.option_start[owners][row] + np.arange(starts[-1]) - starts[row]
    return options, row // 2, np.ones(len(options)), np.ones(len(pairs))


def _is_replaced(log: Log) -> Ints:
    replaced = {request.replaces for request in log.requests} - {None}
    return np.array([request.id in replaced for request in log.requests])


def _without_replaced(log: Log) -> Batch:
    return log.batch.take((~_is_replaced(log)).nonzero()[0])
