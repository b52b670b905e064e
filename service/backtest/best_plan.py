"""The hindsight problem of some logs, which knows every outcome: one LP for each period, or one for them all.

Where use comes back, is changed, is forced or has a rolling limit, the LP leaves out some of the ledger's
rules, and is a bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.backtest.hindsight import Hindsight, hindsight
from service.backtest.logs import Budgets, Log, has_spans
from service.core.arrays import Floats, Ints, padded, row_of_item, starts_of, sums
from service.core.batch import Batch, concatenate
from service.core.request import earlier_of
from service.core.spec import Problem, Spec

# A resource that keeps less of its use than this is also limited at instants, by what is held then.
HELD_BELOW_SHARE = 0.1
MOST_HELD_USES = 1_500_000


class Program(NamedTuple):
    """One LP. Its limits are the resources of `requests`."""

    requests: Batch
    upper: Floats
    lower: Floats
    owner: Ints  # by limit: the declared resource that sets it, or -1
    is_whole: bool  # it has all of the ledger's rules
    can_prove_infeasible: bool = True

    def solve(self, problem: Problem) -> Hindsight:
        found = hindsight(problem, self.requests, self.upper, self.lower)
        infeasible = found.infeasible and self.can_prove_infeasible
        return replace(found, exact=found.exact and self.is_whole, infeasible=infeasible)


def programs_of(spec: Spec, logs: Sequence[Log], budgets: Budgets) -> list[Program]:
    has_changes = any(each.force or earlier_of(each) is not None for log in logs for each in log.requests)
    is_plain = not (spec.named or has_changes or any(log.final.is_stated.any() for log in logs))
    if is_plain or spec.problem == "load_balancing":
        upper = np.where(
            [index in spec.named or has_changes for index in range(len(spec.names))], np.inf, spec.upper
        )
        batches = [_without_replaced(log) if has_changes else log.batch for log in logs]
        return [Program(each, upper, spec.lower, np.arange(len(upper)), is_plain) for each in batches]

    requests = concatenate([log.batch for log in logs])
    budget = np.concatenate(budgets.of_use)
    stated = np.concatenate([log.stated.batch.amount for log in logs])
    is_free = np.array([each.force for log in logs for each in log.requests])[requests.request_of_use]
    spans = [has_spans(own) or (own.every == "period" and len(logs) > 1) for own in spec.calendars]
    is_free |= (
        np.concatenate([log.is_amending for log in logs]) & np.array(spans, np.bool_)[requests.resource]
    )
    # A settlement may pass a limit, so only what both the estimate and the outcome use is sure to fit.
    amount = np.where(
        is_free, 0.0, requests.amount if spec.lower.any() else np.minimum(requests.amount, stated)
    )
    upper, lower = (
        np.append(spec.upper, np.inf)[budgets.resource],
        np.append(spec.lower, 0.0)[budgets.resource],
    )
    holder, instant, held, its_budget = _held(logs, requests, budget, np.where(is_free, 0.0, stated), upper)
    rival, pair, ones, one_each = _either_or(logs, requests)
    parts = [
        (requests.option_of_use, budget, amount),
        (holder, len(upper) + instant, held),
        (rival, len(upper) + len(its_budget) + pair, ones),
    ]
    upper = np.concatenate([upper, upper[its_budget], one_each])
    owner = np.concatenate([budgets.resource, budgets.resource[its_budget], np.full(len(one_each), -1)])
    option, resource, amount = map(np.concatenate, zip(*parts, strict=True))
    order = option.argsort(kind="stable")
    use_start = starts_of(np.bincount(option, minlength=len(requests.value)))
    whole = replace(
        requests, use_start=use_start, resource=resource[order].astype(np.int32), amount=amount[order]
    )
    has_outcomes = any(log.final.is_stated.any() for log in logs)
    is_whole = not (has_changes or has_outcomes or any(own.rolling_seconds for own in spec.calendars))
    return [Program(whole, upper, padded(lower, len(upper)), owner, is_whole, is_whole)]


def _held(
    logs: Sequence[Log], requests: Batch, budget: Ints, stated: Floats, upper: Floats
) -> tuple[Ints, Ints, Floats, Ints]:
    """Uses of a new limit for each of some instants: their options, limits and amounts, and its budget."""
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
        return uses, uses, np.zeros(0), uses

    # Each budget's instants lie on their own stretch of one line, which counts distinct times.
    moments = np.unique(time[uses])
    start = budget[uses] * (len(moments) + 1) + moments.searchsorted(time[uses])
    end = budget[uses] * (len(moments) + 1) + moments.searchsorted(time[uses] + seconds[uses])
    # No more is held at an instant than at the next, unless something ends between them.
    instants = np.unique(start)
    instants = instants[np.unique(instants.searchsorted(end[end > start])) - 1]
    covered = int((instants.searchsorted(end) - instants.searchsorted(start)).sum())
    instants = instants[:: covered // MOST_HELD_USES + 1]
    first = instants.searchsorted(start)
    starts = starts_of(instants.searchsorted(end) - first)
    row = row_of_item(starts)
    instant = first[row] + np.arange(starts[-1]) - starts[row]
    return (requests.option_of_use[uses][row], instant, stated[uses][row], instants // (len(moments) + 1))


def _either_or(logs: Sequence[Log], requests: Batch) -> tuple[Ints, Ints, Floats, Floats]:
    """Likewise, with each limit's size: of a request and the one that changes it, at most one earns."""
    latest: dict[str | None, int] = {}
    pairs = []
    for index, request in enumerate(request for log in logs for request in log.requests):
        if (earlier := earlier_of(request)) is not None and earlier in latest:
            pairs.append((latest[earlier], index))
        latest[request.id] = index
    owners = np.array(pairs, np.int64).ravel()
    starts = starts_of(np.diff(requests.option_start)[owners])
    row = row_of_item(starts)
    options = requests.option_start[owners][row] + np.arange(starts[-1]) - starts[row]
    return options, row // 2, np.ones(len(options)), np.ones(len(pairs))


def _is_replaced(log: Log) -> Ints:
    replaced = set(map(earlier_of, log.requests)) - {None}
    return np.array([request.id in replaced for request in log.requests])


def _without_replaced(log: Log) -> Batch:
    return log.batch.take((~_is_replaced(log)).nonzero()[0])
