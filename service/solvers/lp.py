"""The hindsight linear program of a batch of requests, solved by HiGHS.

These are the paper's configuration LPs of sections 4, 5.1 and 5.2. Packing-covering also maximises value.
"""

from dataclasses import dataclass, replace
from typing import Literal

import highspy
import numpy as np

from service.core.arrays import Floats, Ints, starts_of
from service.core.batch import Batch
from service.core.spec import Problem

# Simplex is quicker below this many options, and interior point above.
INTERIOR_POINT_FROM_OPTIONS = 5_000
# A typical value is scaled to 1, and none to more than this.
WIDEST_VALUE_RATIO = 1e7


@dataclass(frozen=True)
class Solution:
    """Unless the status is `optimal`, the objective is NaN and the arrays are zero."""

    status: Literal["optimal", "infeasible", "unsolved"]  # unsolved: out of time, or HiGHS gave up
    objective: float  # the value, or for load balancing the makespan
    share: Floats  # by option: the fraction of its request that it serves
    price: Floats  # by resource: negative where a minimum binds; for load balancing, the machine's weight


def solve(
    problem: Problem,
    requests: Batch,
    upper: Floats,
    lower: Floats | None = None,
    time_limit_seconds: float = np.inf,
) -> Solution:
    """`upper` is infinite where there is no limit. A request with no options is left out.

    Every call has its own solver, so threads may call at once and no answer depends on an earlier one.
    """
    resources, options = len(upper), len(requests.value)
    lower = np.zeros(resources) if lower is None else lower
    if not options:
        return _without_solution("infeasible" if lower.any() else "optimal", options, resources)
    # HiGHS's tolerances are absolute. So measure each option in the share of it that the budgets could hold,
    # and each resource in its largest use.
    reach = _reach(requests, upper)
    amount = requests.amount * reach[requests.option_of_use]
    unit = np.zeros(resources)
    np.maximum.at(unit, requests.resource, amount)
    if (lower > 2 * unit * options).any():  # so far out of reach that HiGHS might read it as infinite
        return _without_solution("infeasible", options, resources)
    unit[unit == 0] = 1.0

    program = _Program(replace(requests, amount=amount), reach)
    program.add_resource_rows(unit, np.where(lower > 0, lower / unit, -np.inf), upper / unit)
    program.add_request_rows(serve_all=problem != "allocation")
    value = np.zeros(options) if problem == "load_balancing" else requests.value
    if problem == "load_balancing":
        scale = _typical(amount)
        program.add_makespan(resources, scale)
    else:
        scale = _typical(reach * (value if problem == "allocation" else np.abs(value)))
        program.cost = -np.maximum(reach * value, -2 * WIDEST_VALUE_RATIO * scale) / scale

    status, found = program.run(time_limit_seconds)
    if status != highspy.HighsModelStatus.kOptimal:
        infeasible = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)
        return _without_solution("infeasible" if status in infeasible else "unsolved", options, resources)
    columns, dual = np.array(found.col_value), np.array(found.row_dual)
    share = (columns[:options] * reach).clip(0, 1)
    price, objective = 0.0 - dual[:resources] * scale / unit, np.sum(share * value)
    if problem == "load_balancing":
        price, objective = price - dual[len(dual) - resources :], columns[-1] * scale
    if not reach.all():
        # A budget of 0 is priced just high enough that no option would gain by using it.
        gain = value - requests.cost(price[requests.resource]) + dual[resources + program.request_row] * scale
        barred = (upper[requests.resource] == 0) & (requests.amount > 0)
        needed = gain[requests.option_of_use[barred]] / requests.amount[barred]
        np.maximum.at(price, requests.resource[barred], price[requests.resource[barred]] + needed)
    return Solution("optimal", float(objective), share, price)


def _reach(requests: Batch, upper: Floats) -> Floats:
    """The largest share of each option, up to 1, that fits within the whole budgets."""
    over = requests.amount > upper[requests.resource]
    reach = np.ones(len(requests.value))
    np.minimum.at(reach, requests.option_of_use[over], upper[requests.resource[over]] / requests.amount[over])
    return reach


def _without_solution(
    status: Literal["optimal", "infeasible", "unsolved"], options: int, resources: int
) -> Solution:
    return Solution(status, 0.0 if status == "optimal" else np.nan, np.zeros(options), np.zeros(resources))


def _typical(sizes: Floats) -> float:
    sizes = np.sort(sizes[sizes > 0])
    return float(max(sizes[len(sizes) // 2], sizes[-1] / WIDEST_VALUE_RATIO)) if len(sizes) else 1.0


class _Program:
    """A minimisation with one column for each option, built a block of rows at a time."""

    def __init__(self, requests: Batch, reach: Floats) -> None:
        self.requests, self.reach = requests, reach
        self.cost = np.zeros(len(requests.value))
        # Where a budget is what limits an option, its row must bind before the ceiling, or it gets no price.
        self.ceiling = np.where(reach < 1, 2.0 * (reach > 0), 1.0)
        self.request_row = np.unique(requests.request_of_option, return_inverse=True)[1]  # by option
        self.rows = 0
        self.entries: list[tuple[Ints, Ints, Floats]] = []
        self.bounds: list[tuple[Floats, Floats]] = []

    def add_rows(self, row: Ints, column: Ints, entry: Floats, low: Floats, high: Floats) -> None:
        self.entries.append((self.rows + row, column, entry))
        self.bounds.append((low, high))
        self.rows += len(low)

    def add_resource_rows(self, unit: Floats, low: Floats, high: Floats) -> None:
        requests = self.requests
        limited = (np.isfinite(low) | np.isfinite(high))[requests.resource]
        resource = requests.resource[limited]
        entry = requests.amount[limited] / unit[resource]
        self.add_rows(resource, requests.option_of_use[limited], entry, low, high)

    def add_request_rows(self, serve_all: bool) -> None:
        row, ones = self.request_row, np.ones(self.request_row[-1] + 1)
        self.add_rows(row, np.arange(len(row)), self.reach, ones if serve_all else -np.inf * ones, ones)

    def add_makespan(self, machines: int, unit: float) -> None:
        """One more column, which every machine's load must stay under."""
        requests = self.requests
        self.add_rows(
            np.concatenate([requests.resource, np.arange(machines)]),
            np.concatenate([requests.option_of_use, np.full(machines, len(self.cost))]),
            np.concatenate([requests.amount / unit, -np.ones(machines)]),
            np.full(machines, -np.inf),
            np.zeros(machines),
        )
        self.cost, self.ceiling = np.append(self.cost, 1.0), np.append(self.ceiling, np.inf)

    def run(self, time_limit_seconds: float) -> tuple[highspy.HighsModelStatus, highspy.HighsSolution]:
        row, column, entry = (np.concatenate(part) for part in zip(*self.entries, strict=True))
        low, high = (np.concatenate(part) for part in zip(*self.bounds, strict=True))
        columns = len(self.cost)
        by_column = column.argsort(kind="stable")
        starts = starts_of(np.bincount(column, minlength=columns))[:-1].astype(np.int32)
        rows, entry = row[by_column].astype(np.int32), entry[by_column]
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("time_limit", float(time_limit_seconds))
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        if columns >= INTERIOR_POINT_FROM_OPTIONS:
            highs.setOptionValue("solver", "ipm")
        else:
            highs.setOptionValue("presolve", "off")
        none = np.zeros(0, np.int32)
        highs.addRows(self.rows, low, high, 0, none, none, np.zeros(0))
        highs.addCols(columns, self.cost, np.zeros(columns), self.ceiling, len(rows), starts, rows, entry)
        highs.run()
        found = highs.getModelStatus(), highs.getSolution()
        highs.clear()  # the solver sits in a reference cycle, and would hold its memory until a collection
        return found
