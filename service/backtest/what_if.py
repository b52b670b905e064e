"""What the best plan in hindsight would have earned with the tightest limits a tenth higher, or lower."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from service.backtest.best_plan import Program
from service.backtest.hindsight import Hindsight, bound_near
from service.black_boxes.protocol import Progress
from service.core.arrays import Floats, starts_of, sums
from service.core.batch import concatenate
from service.core.spec import Spec

STEP = 0.1
MOST_LIMITS = 3
# A change of less than this share of the optimum may be the solver's error.
NEGLIGIBLE_SHARE = 1e-5

Limit = Literal["max", "min"]
Solved = Sequence[tuple[Program, Hindsight]]


class WhatIf(NamedTuple):
    """Changes of the optimum. None where no plan could then meet the limits."""

    resource: str
    limit: Limit
    amount: float
    more: float | None
    less: float | None


def what_if(spec: Spec, solved: Solved, progress: Progress) -> list[WhatIf]:
    """A family, or a calendar, moves all its budgets at once. Machines have no budgets."""
    if spec.problem == "load_balancing" or any(plan.infeasible for _, plan in solved):
        return []
    program, price = _as_one([each for each, _ in solved]), np.concatenate([plan.price for _, plan in solved])
    optimum = sum(plan.objective for _, plan in solved)
    negligible, worth = NEGLIGIBLE_SHARE * abs(optimum), _worth(program, price, len(spec.names))

    def change(resource: int, limit: Limit, factor: float) -> float | None:
        scale = np.where(program.owner == resource, factor, 1.0)
        upper = program.upper * scale if limit == "max" else program.upper
        lower = program.lower * scale if limit == "min" else program.lower
        if (moved := bound_near(spec.problem, program.requests, upper, lower, price)) is None:
            return None
        is_looser = (factor > 1) == (limit == "max")
        return moved - optimum if (moved - optimum) * (1 if is_looser else -1) > negligible else 0.0

    tightest = [k for k in np.argsort(-worth, kind="stable")[:MOST_LIMITS].tolist() if worth[k] > negligible]
    found = []
    for done, number in enumerate(tightest, 1):
        is_min, resource = divmod(number, len(spec.names))
        limit: Limit = "min" if is_min else "max"
        more, less = change(resource, limit, 1 + STEP), change(resource, limit, 1 - STEP)
        if (more, less) != (0, 0):
            amount = float((spec.lower if is_min else spec.upper)[resource])
            found.append(WhatIf(spec.names[resource], limit, amount, more, less))
        progress(done / len(tightest))
    return found


def _as_one(programs: Sequence[Program]) -> Program:
    """One solve for all the periods is quicker than one for each."""
    if len(programs) == 1:
        return programs[0]
    firsts = starts_of(np.array([len(each.upper) for each in programs])).tolist()
    requests = [
        replace(each.requests, resource=each.requests.resource + first)
        for each, first in zip(programs, firsts, strict=False)
    ]
    upper, lower, owner = map(
        np.concatenate, zip(*((each.upper, each.lower, each.owner) for each in programs), strict=True)
    )
    return programs[0]._replace(requests=concatenate(requests), upper=upper, lower=lower, owner=owner)


def _worth(program: Program, price: Floats, resources: int) -> Floats:
    """Each resource's `max` at these prices, and then each one's `min`."""
    limit = np.where(price > 0, program.upper, program.lower)
    rows = (program.owner >= 0) & np.isfinite(limit)
    place = program.owner + resources * (price < 0)
    return sums(place[rows], np.abs(price[rows]) * limit[rows], 2 * resources)
