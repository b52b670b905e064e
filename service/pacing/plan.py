"""The plan: what all the samples would use at their own prices, stage by stage through the period."""

from dataclasses import dataclass

import numpy as np

from service.black_boxes.protocol import Setup
from service.black_boxes.resolve import chunks, price_samples
from service.core.arrays import Floats, Ints
from service.core.batch import Batch

# The tables have this many stages of progress and knots of budget left, or fewer where that would
# take more than CELLS cells in all.
STAGES, FEWEST_STAGES = 128, 4
KNOTS, FEWEST_KNOTS = 65, 17
CELLS = 2_000_000
# The unit of price of a resource on which the samples put no value.
NO_UNIT = float(np.finfo(np.float64).tiny)


@dataclass(frozen=True)
class Plan:
    """Amounts are those of one period."""

    price: Floats  # by resource
    typical: float  # the unit of value
    to_come: Floats  # by resource and stage, with a last stage for the end
    squares: Floats  # by resource: the sum of its squared uses
    knots: int

    @property
    def stages(self) -> int:
        return int(self.to_come.shape[1]) - 1


def plan_samples(setup: Setup, samples: Batch, start: Floats) -> Plan:
    # Through a copy, so that the indices which the solver caches on a batch are freed with it.
    dual, price, smoothing = price_samples(setup, samples.between(0, len(samples)), start)
    share, resources = dual.shares(price, smoothing), len(price)
    shrink = min(float(np.sqrt(CELLS / (max(resources, 1) * STAGES * KNOTS))), 1.0)
    knots = max(int(KNOTS * shrink) | 1, FEWEST_KNOTS)  # odd, so that one knot lies on the plan
    stages = min(max(CELLS // (max(resources, 1) * knots), FEWEST_STAGES), STAGES)

    planned, squares = np.zeros((resources, stages)), np.zeros(resources)
    for first, part in chunks(samples):
        use = part.amount * share[samples.option_start[first] + part.option_of_use]
        stage = stage_of(part.progress, stages)[part.request_of_use]
        np.add.at(planned.ravel(), part.resource * np.int64(stages) + stage, use)
        np.add.at(squares, part.resource, use * part.amount)
    return Plan(price, dual.typical, still_to_come(planned) / setup.p, squares / setup.p, knots)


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
