"""Value and spend by progress, for the report's plots. Each curve is a mean over the periods."""

from typing import Any

import numpy as np

from service.backtest import Backtest
from service.backtest.logs import Log
from service.backtest.results import Result
from service.backtest.run import OURS
from service.core.arrays import Floats
from service.core.batch import NO_OPTION
from service.core.spec import Spec
from service.policy.policy import Policy

STEPS = 50
# Only the most used resources get curves of their own, so that the page stays small.
MOST_CURVES = 400


def curves(found: Backtest) -> dict[str, Any]:
    spec = found.spec
    progress = np.linspace(0, max(1.0, *(_places(log, spec).max() for log in found.logs)), STEPS + 1)
    limit = np.where(np.isfinite(spec.upper) & (spec.upper > 0), spec.upper, spec.lower)
    # One that resets by itself, or is a family, has its limit many times over.
    limit = limit * np.where(np.isin(np.arange(len(limit)), list(spec.named)), _spans_in_a_period(found), 1)
    # Units differ, so shares of a limit are compared. Only machines share one unit.
    shares = spec.problem != "load_balancing" and bool(limit.any())
    weight = np.divide(1, limit, out=np.zeros(len(limit)), where=limit > 0) if shares else np.ones(len(limit))
    used = sum((result.used.sum(axis=0) for result in found.results.values()), np.zeros(len(limit)))
    drawn = np.argsort(-used * weight, kind="stable")[:MOST_CURVES]

    def spend(use: Floats) -> dict[str, Any]:
        return {
            "mean": _short(use @ weight / (int(np.count_nonzero(weight)) or 1)),
            "by_resource": {index: _short(use[:, index]) for index in drawn.tolist()},
        }

    by_result = {}
    for name, result in found.results.items():
        objective, use = _running_totals(result, progress)
        policy = Policy(result.spec, result.policy) if result.policy and not spec.season_days else None
        plan = policy and spend(np.nan_to_num([policy.planned_use(at) for at in progress]))
        by_result[name] = {"objective": _short(objective), "spend": spend(use), "plan": plan}
    return {
        "modes": [name for name in found.results if name in OURS],
        "limits": [
            {
                "name": name,
                "max": _float(limits.max),
                "min": _float(limits.min),
                "is_many": index in spec.named,
            }
            for index, (name, limits) in enumerate(spec.resources.items())
        ],
        "shares": shares,
        "progress": _short(progress / progress[-1]),
        "axis": _axis(spec, progress[-1]),
        "curves": by_result,
    }


def _axis(spec: Spec, longest: float) -> str:
    if spec.season_days:
        return "share of the log's requests"
    return "progress through the period" if longest < 1.005 else "progress through the log"


def _places(log: Log, spec: Spec) -> Floats:
    """By request. A season has no period, and its plan runs on for longer than any log."""
    return np.arange(len(log.batch)) / len(log.batch) if spec.season_days else log.progress


def _spans_in_a_period(found: Backtest) -> Floats:
    """By resource: how many budgets its spans and members came to."""
    counts = np.zeros(len(found.spec.names))
    for result in list(found.results.values())[:1]:
        counts = np.bincount(result.budgets.resource + 1, minlength=len(counts) + 1)[1:] / len(found.logs)
    return counts


def _running_totals(result: Result, progress: Floats) -> tuple[Floats, Floats]:
    """The objective by step, and the use by step and resource. A rental counts while it lasts."""
    objective, total = np.zeros(STEPS + 1), np.zeros((STEPS + 1, len(result.spec.names)))
    is_rented = ~np.isnan(result.occupancy)
    for log, chosen in result.periods:
        batch, uses, taken = log.batch, log.uses(chosen), chosen != NO_OPTION
        step = np.minimum(progress.searchsorted(_places(log, result.spec), "right"), STEPS)
        use = np.zeros_like(total)
        np.add.at(use, (step[batch.request_of_use[uses]], batch.resource[uses]), batch.amount[uses])
        lent = uses[is_rented[batch.resource[uses]]]
        due = log.time[batch.request_of_use[lent]] + np.nan_to_num(
            log.final.seconds[batch.option_of_use[lent]]
        )
        back = np.append(step, STEPS + 1)[np.nan_to_num(log.time).searchsorted(due)]
        amount = log.stated.batch.amount[lent] - batch.amount[lent]
        np.add.at(use, (step[batch.request_of_use[lent]], batch.resource[lent]), amount)
        np.subtract.at(use, (back.clip(max=STEPS), batch.resource[lent]), amount * (back <= STEPS))
        use = use.cumsum(axis=0).clip(min=0)
        total += use
        if result.spec.problem == "load_balancing":
            objective += use.max(axis=1, initial=0.0)
        else:
            objective += np.bincount(step[taken], batch.value[chosen[taken]], STEPS + 1).cumsum()
    return objective / len(result.logs), total / len(result.logs)


def _short(numbers: Floats) -> list[float]:
    return [float(f"{number:.5g}") for number in numbers.tolist()]


def _float(amount: Any) -> float | None:
    return None if amount is None else float(amount)
