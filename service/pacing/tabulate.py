"""Fit the price curves: the expected value of a resource's last unit, by progress and amount left."""

import numpy as np
from numpy.typing import NDArray

from service.black_boxes.resolve import chunks
from service.core.arrays import Arrays, Floats
from service.core.batch import Batch
from service.core.spec import Spec
from service.core.traffic import Folds, Traffic
from service.pacing.demand import Steps, demand_steps
from service.pacing.occupancy import occupancy_prices
from service.pacing.price_plan import NO_UNIT, Plan, stage_of, still_to_come
from service.solvers.fixed_point import too_large
from service.solvers.smoothing import appeal, highest

Singles = NDArray[np.float32]

# Demand is counted at prices of the plan's plus FINEST * sinh(z) units, for z evenly spaced up to
# +-REACH: close together near the plan's price, and out to 80 units.
FINEST, REACH = 0.02, 9.0
# The cushion, in standard deviations of a period's planned use. A smaller gap from the plan is chance.
# Samples of one period say nothing of how periods differ, so it grows with the number of periods sampled.
CUSHION, LARGEST_CUSHION = 1.5, 30.0
# A subsidy this many units deeper than the plan's insures against only this share of the deviation.
# Otherwise a remote chance of missing a `min` would cost much value.
HEDGED_UNITS, DEEP_CAUTION = 1.0, 0.5
# Demand for a bundle also varies with its other resources' prices, which are held still here.
BUNDLE_VARIANCE = 1.5
_BLOCK_CELLS = 100_000


def fit(spec: Spec, traffic: Traffic, plan: Plan, rng: np.random.Generator, folds: Folds) -> Arrays:
    """Each curve is for one span of its resource."""
    mean_use, unit = _units(spec, traffic.requests, plan)
    levels = plan.knots - 1 if plan.knots > 33 else 32
    edges = plan.price[:, None] / unit[:, None] + FINEST * np.sinh(np.linspace(-REACH, REACH, levels + 1))
    demand, variances = _demand(spec, traffic, plan, unit, levels, rng, folds.spans)
    to_come = plan.to_come / folds.spans[:, None]
    p = traffic.effective_size / traffic.count * folds.spans
    deviations = np.clip(CUSHION * p, CUSHION, LARGEST_CUSHION)
    cushion = deviations * np.sqrt(np.maximum(to_come[:, 0], mean_use) * mean_use / np.minimum(p, 1.0))

    # Knot k stands for the amount x left at which x / (x + plan + cushion) is k / (knots - 1).
    ratio = np.linspace(0, 1 - 1e-6, plan.knots)
    left = ratio / (1 - ratio)
    widths = [np.diff(np.maximum(edges, 0)), np.diff(np.minimum(edges, 0))][: 1 + spec.serves_all]
    caution = np.where(
        edges[:, 1:] < np.minimum(plan.price / unit, 0)[:, None] - HEDGED_UNITS, DEEP_CAUTION, 1.0
    )
    tables = np.empty((len(widths), len(unit), plan.stages + 1, plan.knots), np.float32)
    block = max(_BLOCK_CELLS // ((plan.stages + 1) * levels), 1)
    for first in range(0, len(unit), block):
        rows = slice(first, first + block)
        mean = _above_each_level(demand[rows])
        variance = _above_each_level(variances[rows])
        deviation = np.sqrt(np.maximum(variance, 0)) * caution[rows, None] + 1e-4 * mean_use[rows, None, None]
        span = (to_come[rows] + cushion[rows, None])[:, :, None]
        ahead = ((mean - 1e-3 * mean_use[rows, None, None]) / deviation).astype(np.float32)
        tables[:, rows] = _marginal_values(
            ahead, (span / deviation).astype(np.float32), left, [w[rows] for w in widths]
        )

    priced_from = (edges[:, 1:] <= 0).sum(axis=1)
    wanted = (demand.sum(axis=1) * (np.arange(levels + 1) > priced_from[:, None])).sum(axis=1)
    upper = spec.upper / folds.spans
    for row in (folds.is_rented & (upper > 0) & (upper < np.inf)).nonzero()[0].tolist():
        uses = traffic.requests.amount[traffic.requests.resource == row]
        # Hayward's rule: calmer traffic acts like more and smaller places.
        size = folds.peakedness[row] * (float(uses @ uses / uses.sum()) if uses.any() else upper[row])
        # Its curve is the same at every stage, and has its knots close together where little is left.
        cushion[row] = to_come[row] = np.sqrt(upper[row] * size)
        at_knots = cushion[row] * (np.sqrt(0.25 + 4 * left) - 0.5)
        tables[0, row] = occupancy_prices(demand[row].sum(axis=0), edges[row], upper[row], size, at_knots)
        wanted[row] = 0.0
    reach = plan.start.used + plan.start.owed
    return {
        "tables": tables,
        "unit": unit,
        "price": plan.price,
        "typical": np.array([plan.typical]),
        "to_come": to_come,
        "cushion": cushion,
        "mean_use": mean_use,
        "wanted": wanted,
        "upper": upper,
        "lower": spec.lower / folds.spans,
        "reach": np.where(reach < spec.lower * (1 - 1e-9), reach / folds.spans, np.inf),
        "horizon": np.array([spec.horizon]),
    }


def _units(spec: Spec, samples: Batch, plan: Plan) -> tuple[Floats, Floats]:
    """Each resource's mean use, and its unit of price: the plan's price, or its usual value if more.

    The usual value is a geometric mean, which one huge value does not ruin.
    """
    uses, total, valued, logs = np.zeros((4, len(plan.price)))
    for _, part in chunks(samples):
        gain = np.full(len(part.value), plan.typical or 1.0) if spec.serves_all else part.value
        gain = (gain / np.maximum(np.diff(part.use_start), 1))[part.option_of_use]
        counted = (gain > 0) & (part.amount > 0)
        np.add.at(uses, part.resource, np.sign(part.amount))
        np.add.at(total, part.resource, part.amount)
        np.add.at(valued, part.resource[counted], 1.0)
        np.add.at(logs, part.resource[counted], np.log(gain[counted]) - np.log(part.amount[counted]))
    mean_use = np.where(uses > 0, total, 1.0) / np.maximum(uses, 1)
    usual = np.maximum(np.exp(logs / np.maximum(valued, 1)) * (valued > 0), NO_UNIT)
    return mean_use, np.maximum(usual, np.abs(plan.price))


def _demand(
    spec: Spec,
    traffic: Traffic,
    plan: Plan,
    unit: Floats,
    levels: int,
    rng: np.random.Generator,
    spans: Floats,
) -> tuple[Floats, Floats]:
    """Use and its variance, by resource, stage, and the number of price levels at which it is wanted."""
    demand, variance = np.zeros((2, len(unit), plan.stages, levels + 1))
    for first, part in chunks(traffic.requests):
        sharers = _sharers(part, plan)
        for steps in _steps(spec, part, plan, rng):
            rise = steps.rise / sharers[steps.request]
            reach = 1e4 * unit[steps.resource]
            z = np.arcsinh(np.clip(rise, -reach, reach) / unit[steps.resource] / FINEST)
            level = np.clip(np.rint((z / REACH + 1) * levels / 2), 0, levels).astype(np.int64)
            stage = stage_of(part.progress_of_use[steps.use], plan.stages)
            cell = (steps.resource * plan.stages + stage) * (levels + 1) + level
            weight = traffic.weight[first + steps.request] / spans[steps.resource]
            np.add.at(demand.ravel(), cell, weight * (steps.after - steps.before))
            # Chance in the traffic, and chance in the samples.
            chance = (weight + weight**2) * np.where(sharers[steps.request] > 1, BUNDLE_VARIANCE, 1.0)
            np.add.at(variance.ravel(), cell, chance * (steps.after**2 - steps.before**2))
    return demand, variance


def _steps(spec: Spec, part: Batch, plan: Plan, rng: np.random.Generator) -> list[Steps]:
    keys = rng.integers(2**64, size=len(part), dtype=np.uint64)
    price = plan.price[part.resource]
    score = appeal(spec.problem, part, keys, np.full(len(part), plan.typical)) - part.cost(price)
    if not (plan.typical or spec.serves_all):
        score[:] = -np.inf  # nothing is worth waiting for
    refusal = -np.inf if spec.serves_all else 0.0
    # An option on a budget of 0 is no rival to the others, but that budget may be raised later.
    closed = (spec.upper == 0) & (not spec.serves_all)
    found = []
    if closed.any():
        steps = demand_steps(part, score, refusal)
        found.append(Steps(*(field[closed[steps.resource]] for field in steps)))
        score[too_large(part, closed[part.resource])] = -np.inf
    found.append(demand_steps(part, score, refusal))
    return found


def _sharers(part: Batch, plan: Plan) -> Floats:
    """By request. Resources that are used together run short together, so they share its surplus."""
    is_priced = (plan.price[part.resource] > 0) & (part.amount > 0)
    priced = np.bincount(part.option_of_use[is_priced], minlength=len(part.value))
    return highest(part, priced.astype(np.float64), 1.0)


def _above_each_level(counted: Floats) -> Floats:
    return still_to_come(counted[:, :, :0:-1].cumsum(axis=2)[:, :, ::-1])


def _marginal_values(ahead: Singles, span: Singles, left: Floats, widths: list[Floats]) -> Singles:
    """Add up, over the price levels, the chance that demand at that price exceeds what is left.

    For a `min`, add up below zero the chance that it falls short of what is owed. `ahead` and `span`
    are in standard deviations, and tanh stands in for the normal distribution.
    """
    from scipy.sparse import csr_array

    # Most stages and levels add no demand, so they equal the one before and are worked out with it.
    def differs(axis: int) -> NDArray[np.bool_]:
        changes = (np.diff(each, axis=axis, prepend=np.float32(np.nan)) != 0 for each in (ahead, span))
        return np.asarray(np.logical_or(*changes))

    is_new_stage = np.any(differs(1), axis=2)
    rows = np.count_nonzero(is_new_stage)
    cells = np.flatnonzero(differs(2)[is_new_stage])
    terms = np.stack([each[is_new_stage].ravel()[cells] for each in (ahead, span)], axis=1)
    factors = 0.85 * np.stack([np.ones(len(left)), -left]).astype(np.float32)
    values = np.empty((len(widths), rows, len(left)), np.float32)
    for side, width in enumerate(widths):
        weight = np.add.reduceat(width[is_new_stage.nonzero()[0]].ravel(), cells) / 2
        counts = weight.nonzero()[0]
        lean = terms[counts] @ factors
        np.tanh(lean, out=lean)
        lean += -1 if side else 1
        starts = cells[counts].searchsorted(np.arange(rows + 1) * ahead.shape[2])
        adder = csr_array(
            (weight[counts].astype(np.float32), np.arange(len(counts)), starts), (rows, len(counts))
        )
        values[side] = adder @ lean
    return values[:, is_new_stage.cumsum().reshape(is_new_stage.shape) - 1]
