"""No few numbers speak for the rest."""

import numpy as np

from service.core.arrays import Floats, Ints

# What this many show is no outlier, or this share of them if that is more.
WITNESSES, WITNESSED_SHARE = 3, 0.01
# A number may be this many times the last witness's.
SLACK = 2.0


def credible(numbers: Floats, group: Ints, least: float | None = None) -> Floats:
    """Each cut down to what the positive numbers of its group bear out, but not below `least`.

    A group with too few for that goes by its median, unless there is a `least` to go by.
    """
    positive = (numbers > 0).nonzero()[0]
    order = positive[np.argsort(-numbers[positive])]
    order = order[np.argsort(group[order].astype(np.int64) * len(order) + np.arange(len(order)))]
    first = (np.diff(group[order], prepend=-1) != 0).nonzero()[0]
    count = np.diff(first, append=len(order))
    place = np.maximum(WITNESSES - 1, WITNESSED_SHARE * count).astype(np.int64)
    most = SLACK * numbers[order[first + np.minimum(place, count // 2 if least is None else count - 1)]]
    if least is not None:
        most = np.where(place < count, np.maximum(most, least), least)
    cut = numbers.copy()
    cut[order] = np.minimum(numbers[order], most.repeat(count))
    return cut
