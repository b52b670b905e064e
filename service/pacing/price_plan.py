"""The plan: what the expected traffic would use at its own prices, stage by stage through the period."""

from dataclasses import dataclass

import numpy as np

from service.black_boxes.resolve import EVENNESS, chunks, smoothing_for
from service.core.arrays import Floats, Ints
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.solvers.dual import Dual

# The tables have this many stages of progress and knots of budget left, or fewer where that would
# take more than CELLS cells in all.
STAGES, FEWEST_STAGES = 128, 4
KNOTS, FEWEST_KNOTS = 65, 17
CELLS = 2_000_000
# The unit of price of a resource on which the samples put no value.
NO_UNIT = float(np.finfo(np.float64).tiny)


@dataclass(frozen=True)
class Start:
    """Where a plan starts from. A training starts at nothing, and a refit in the middle of a period."""

    progress: float
    used: Floats  # by resource
    owed: Floats  # by resource: as much of its `min` as is undelivered and within reach
    price: Floats  # by resource: a guess for the solver

    @classmethod
    def of_period(cls, spec: Spec, price: Floats | None = None) -> "Start":
        nothing = np.zeros(len(spec.resources))
        return cls(0.0, nothing, spec.lower, nothing if price is None else price)


@dataclass(frozen=True)
class Plan:
    """Amounts are those of one period."""

    start: Start
    price: Floats  # by resource
    typical: float  # the unit of value
    to_come: Floats  # by resource and stage, with a last stage for the end
    squares: Floats  # by resource: the sum of its squared uses
    knots: int

    @property
    def stages(self) -> int:
        return int(self.to_come.shape[1]) - 1


def plan_traffic(spec: Spec, traffic: Traffic, start: Start) -> Plan:
    """Prices are those of the rest of the period. The stages before its start are planned at them too."""
    resources = len(spec.resources)
    shrink = min(float(np.sqrt(CELLS / (max(resources, 1) * STAGES * KNOTS))), 1.0)
    knots = max(int(KNOTS * shrink) | 1, FEWEST_KNOTS)  # odd, so that one knot lies on the plan
    stages = min(max(CELLS // (max(resources, 1) * knots), FEWEST_STAGES), STAGES)

    dual, price, smoothing = price_rest(spec, traffic, start)
    if start.progress:
        dual = _dual(spec, traffic, start)
    share = dual.shares(price, smoothing)
    planned = np.zeros((resources, stages))
    squares = np.zeros(resources)
    for first, part in chunks(traffic.requests):
        use = part.amount * share[traffic.requests.option_start[first] + part.option_of_use]
        stage = stage_of(part.progress_of_use, stages)
        np.add.at(planned.ravel(), part.resource * np.int64(stages) + stage, use)
        np.add.at(squares, part.resource, use * part.amount)
    return Plan(start, price, dual.typical, still_to_come(planned), squares, knots)


def price_rest(spec: Spec, traffic: Traffic, start: Start) -> tuple[Dual, Floats, float]:
    """The LP of the traffic still to come under what is left, its prices, and their smoothing."""
    # Machines have no budget that could be left. They are weighed for the whole period, and the ledger's
    # lead over that plan does the rest.
    is_whole = not start.progress or spec.problem == "load_balancing"
    rest = traffic if is_whole else traffic.between(start.progress, np.inf)
    dual = _dual(spec, rest, start)
    smoothing = smoothing_for(dual, rest.effective_size)
    return dual, dual.solve(start.price, smoothing, evenness=EVENNESS), smoothing


def _dual(spec: Spec, traffic: Traffic, start: Start) -> Dual:
    # A copy, so that the indices which the solver caches on a batch are freed with it.
    requests = traffic.requests.between(0, len(traffic.requests))
    # A spent resource is priced for half a use. With none, any price above all values would do.
    uses = np.bincount(requests.resource, minlength=len(spec.upper))
    half_a_use = np.bincount(requests.resource, requests.amount, len(spec.upper)) / np.maximum(2 * uses, 1)
    left = np.maximum(spec.upper - start.used, np.minimum(spec.upper, half_a_use))
    return Dual(spec.problem, requests, left, start.owed, traffic.weight)


def stage_of(progress: Floats, stages: int) -> Ints:
    return np.minimum(progress * stages, stages - 1).astype(np.int64)


def still_to_come(by_stage: Floats) -> Floats:
    """Sums along the second axis from each stage on, and then the zero that is left at the end."""
    sums = by_stage[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.concatenate([sums, np.zeros_like(sums[:, :1])], axis=1)


def between_stages(progress: Floats, stages: int) -> tuple[Ints, Floats]:
    """The stage, and how far through it. Past the horizon it stays at the end of the last."""
    place = np.minimum(progress, 1 - 1e-12) * stages
    stage = place.astype(np.int64)
    return stage, place - stage


def blend(table: Floats, cell: Ints, share: Floats) -> Floats:
    """Linear interpolation between each cell of a flat table and the next."""
    low = table.take(cell)
    blended: Floats = low + share * (table[1:].take(cell) - low)
    return blended
