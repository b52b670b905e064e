"""Warnings about a backtest's input."""

from collections.abc import Sequence

import numpy as np

from service.backtest.logs import Log
from service.core import calendar
from service.core.errors import quoted
from service.core.placing import NO_HORIZON
from service.core.spec import Spec
from service.training.training import Problem
from service.translation.seasons import dates_of

MOST_FOR_LATER_DATES = 0.15


def doubts_about(
    stated: Spec, problem: Problem, logs: Sequence[Log], infeasible: list[int], retries: int
) -> list[str]:
    warnings, spec = [], stated.with_horizon(problem.horizon)
    is_endless = problem.translation is not None and problem.translation.is_endless
    if not (stated.horizon or spec.season_days or is_endless):
        warnings.append(f"{NO_HORIZON} {problem.horizon:,}.")
    mean_requests = sum(len(log.batch) for log in logs) / len(logs)
    needs_time = spec.follows_a_calendar or any(log.final.is_stated.any() for log in logs)
    if needs_time and all(np.isnan(log.time).all() for log in logs):
        warnings.append(
            "No live request has a `time`, so nothing resets, expires or comes back within a period."
        )
    if infeasible:
        listed = ", ".join(map(str, infeasible[:10])) + (" and more" if len(infeasible) > 10 else "")
        warnings.append(
            f"The limits cannot be met in period {listed}: even in hindsight, no plan serves every request "
            "within each max and reaches each min. The optimum shown is a bound on an easier problem, "
            "so there are no ratios."
        )
    if not (is_endless or 2 / 3 <= mean_requests / spec.horizon <= 3 / 2):
        warnings.append(
            f"A period holds {mean_requests:,.0f} requests, but the horizon is {spec.horizon:,}. "
            "If the horizon is not your forecast, correct it."
        )
    if (unfinished := _share_of_later_dates(logs)) > MOST_FOR_LATER_DATES:
        warnings.append(
            f"{unfinished:.0%} of the dates asked for lie after the log's last request. Prices keep room on "
            "those for requests that the log does not have, so the gain is understated. Leave out the "
            "requests for those dates."
        )
    if wallets := [name for name, own in spec.resources.items() if own.max == 0 and own.resets == "never"]:
        warnings.append(
            f"{quoted(wallets[0])} has a max of 0, and a log holds no credits, so nothing that uses it fits. "
            "To backtest a prepaid wallet, give it a max of what is usually paid in."
        )
    if retries:
        warnings.append(f"{retries:,} requests repeat an earlier id; as in the service, they count once.")
    return warnings


def _share_of_later_dates(logs: Sequence[Log]) -> float:
    accounts, last_time = logs[0].stated.accounts, {log.timeline: log.time[-1:] for log in logs}
    day_of_account, later, dated = dates_of(accounts)[1], 0, 0
    for log in logs:
        if not np.isnan(end := last_time[log.timeline]).any():
            days = day_of_account[log.stated.batch.resource]
            later += int(np.count_nonzero(days > calendar.place("day", end, accounts.spec.timezone)))
            dated += int(np.count_nonzero(~np.isnan(days)))
    return later / max(dated, 1)
