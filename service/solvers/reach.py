"""Whether packing-covering targets can be met at all, and how close a plan can come if not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats
from service.core.batch import Batch
from service.solvers.dual import Dual

# A smaller share of a `min` is missed only by the solver's error, unless no other is missed by more.
NEGLIGIBLE_MISS = 0.02


class Reach(NamedTuple):
    use: Floats  # by resource, in the closest plan
    lower: Floats  # the minimums that this plan meets: as stated, or else its use


def closest_plan(requests: Batch, upper: Floats, lower: Floats, weight: Floats | None = None) -> Reach | None:
    """None unless it is proven that no plan meets every target, however little it cares for value."""
    worthless = replace(requests, value=np.zeros(len(requests.value)))
    dual = Dual("packing_covering", worthless, upper, lower, weight)
    price = dual.solve()
    use = dual.use(dual.shares(price))
    # Every plan is worth 0 here, so a bound below 0 proves that there is none.
    if dual.bound(price) >= -1e-9 * float(np.abs(price) @ np.maximum(lower, use)):
        return None
    miss = np.divide(lower - use, lower, out=np.zeros(len(lower)), where=lower > use)
    # Where no sample offers anything, the black boxes have a subsidy of their own for live requests.
    is_missed = (miss > min(NEGLIGIBLE_MISS, miss.max(initial=0) / 2)) & dual.seen
    return Reach(use, np.where(is_missed, use, lower))
