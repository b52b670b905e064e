"""Read the price curves: allocation and packing-covering prices from progress and the amount used."""

from collections.abc import Callable

import numpy as np

from service.black_boxes.resolve import NO_NOISE
from service.core.arrays import Arrays, Floats, Ints, padded
from service.core.batch import Batch
from service.core.spec import Spec
from service.pacing.pacer import Pricing
from service.pacing.price_plan import NO_UNIT, between_stages, blend

# The subsidy for a `min` that the curves know nothing of, in typical values for an even share of it.
NEW_MIN_SUBSIDY = 100.0
_NO_LIMIT = 1e40


class Curves:
    job_noise = 0.0

    def __init__(self, spec: Spec, arrays: Arrays, price_factor: float = 1.0) -> None:
        resources = len(spec.resources)
        _, known, rows, self._knots = arrays["tables"].shape
        self._stages = rows - 1
        self._tables = [
            table.ravel() if known else np.zeros(rows * self._knots) for table in arrays["tables"]
        ]
        # A newer resource borrows the first one's curves, with a unit of 0.
        self._row = np.where(np.arange(resources) < known, np.arange(resources) * rows, 0)
        self.typical = float(arrays["typical"][0]) if price_factor else NO_NOISE * spec.serves_all
        self.mean_use = padded(arrays["mean_use"], resources, 1.0)
        self.planned_price = padded(arrays["price"], resources) * price_factor
        self._unit = padded(arrays["unit"], resources)
        self._upper, self._lower = np.minimum(spec.upper, _NO_LIMIT), spec.lower
        self._upper_unit = np.where(spec.upper < np.inf, self._unit * price_factor, 0.0)
        self._has_min = bool(spec.lower.any())
        # On a curve, a `min` that is out of reach would outbid all others. So it keeps the plan's subsidy.
        out_of_reach = spec.lower > padded(arrays.get("reach", np.zeros(0)), resources, np.inf)
        self._lower_unit = np.where(out_of_reach, 0.0, self._unit)
        self._flat_subsidy = np.where(out_of_reach, np.maximum(-self.planned_price, 0.0), 0.0)
        unknown = (spec.lower > 0) & (self._unit <= NO_UNIT)
        self._flat_subsidy[unknown] = (
            NEW_MIN_SUBSIDY * (self.typical or 1.0) * spec.horizon / spec.lower[unknown]
        )

        growth = spec.horizon / float(arrays["horizon"][0])
        cushion = arrays["cushion"][:, None]
        expected = _replanned(arrays, spec.upper[:known] / growth, spec.lower[:known] / growth)
        span = growth * np.sqrt((arrays["to_come"] + cushion) * (expected + cushion))
        self._span = span.ravel() if known else np.ones(rows)
        self._cushion = growth * padded(arrays["cushion"], resources, 1.0)

    def _by_use(
        self, requests: Batch, progress: Floats
    ) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        resource = requests.resource
        stage, through = between_stages(progress, self._stages)
        row = self._row.take(resource) + stage
        span = blend(self._span, row, through) ** 2
        upper = self._upper.take(resource) - requests.amount / 2  # a use is priced at its middle
        return (
            row * self._knots,
            through,
            span,
            self._cushion.take(resource),
            upper,
            self._upper_unit.take(resource),
        )

    def one_by_one(self, requests: Batch, progress: Floats) -> Callable[[int, float], float]:
        """`pricing` for a single use, where no resource has a `min`."""
        by_use = list(zip(*(each.tolist() for each in self._by_use(requests, progress)), strict=True))
        table, knots = self._tables[0].item, self._knots

        def price(use: int, used: float) -> float:
            cell, through, span, cushion, upper, unit = by_use[use]
            if not unit:
                return 0.0
            left = upper - used
            counted = left * (left + cushion) if left > 0 else 0.0
            place = counted / (counted + span) * (knots - 1 - 1e-9) if counted else 0.0
            cell += (knot := int(place))
            now, later = table(cell), table(cell + knots)
            now += (place - knot) * (table(cell + 1) - now)
            later += (place - knot) * (table(cell + knots + 1) - later)
            found: float = unit * (now + through * (later - now))
            return found

        return price

    def pricing(self, requests: Batch, progress: Floats) -> Pricing:
        resource, amount, knots = requests.resource, requests.amount, self._knots
        cell, through, span, cushion, upper, upper_unit = self._by_use(requests, progress)

        def read(table: Floats, uses: slice, left: Floats) -> Floats:
            # A gap from the plan is taken as drift that will go on: the amount left counts for
            # left * (left + cushion) / (plan + cushion).
            counted = left * (left + cushion[uses])
            place = counted / (counted + span[uses]) * (knots - 1 - 1e-9)
            knot = place.astype(np.int64)
            place -= knot
            knot += cell[uses]
            now = blend(table, knot, place)
            price: Floats = now + through[uses] * (blend(table[knots:], knot, place) - now)
            return price

        def prices(uses: slice, used: Floats) -> Floats:
            return upper_unit[uses] * read(self._tables[0], uses, np.maximum(upper[uses] - used, 0.0))

        if not self._has_min:
            return prices
        lower = self._lower[resource]
        unit = self._lower_unit[resource]
        flat_subsidy = self._flat_subsidy[resource]

        def subsidised(uses: slice, used: Floats) -> Floats:
            owed = np.maximum(lower[uses] - used, 0.0)
            wanted = np.minimum(owed, amount[uses])
            subsidy = unit[uses] * read(self._tables[1], uses, owed - wanted / 2) - flat_subsidy[uses]
            return prices(uses, used) + subsidy * (wanted / np.maximum(amount[uses], 1e-300))

        return subsidised


def _replanned(arrays: Arrays, upper: Floats, lower: Floats) -> Floats:
    """The plan, moved by as much as today's limits allow more or less than those of the training."""
    to_come = arrays["to_come"]
    change = np.clip(arrays["wanted"], lower, upper) - np.clip(
        arrays["wanted"], arrays["lower"], arrays["upper"]
    )
    kept = np.maximum(to_come[:, 0] + np.minimum(change, 0), 0) / np.maximum(to_come[:, 0], 1e-300)
    replanned: Floats = to_come * kept[:, None] + np.outer(
        np.maximum(change, 0), np.linspace(1, 0, to_come.shape[1])
    )
    return replanned
