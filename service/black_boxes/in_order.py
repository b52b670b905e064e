"""The loop of a black box whose whole state is the use so far."""

from collections.abc import Callable

import numpy as np

from service.black_boxes.protocol import Progress
from service.core.arrays import Floats, Ints, sums
from service.core.batch import NO_OPTION, Batch

PROGRESS_REPORTS = 100

# From a position, its sample's options and uses, and each resource's use before it, to the options' scores.
Scorer = Callable[[int, slice, slice, Floats], Floats]


def decide_in_order(
    shuffled: Batch, resources: int, scorer: Scorer, progress: Progress, first: int = 0
) -> Ints:
    """Take the first option of highest score at each position from `first`, unless that score is -inf."""
    decisions = np.full(len(shuffled), NO_OPTION)
    used = np.zeros(resources)
    option_start, use_start = shuffled.option_start.data, shuffled.use_start.data
    report_every = len(shuffled) // PROGRESS_REPORTS + 1
    for position in range(first, len(shuffled)):
        if position % report_every == 0:
            progress(position / len(shuffled))
        low, high = option_start[position], option_start[position + 1]
        score = scorer(position, slice(low, high), slice(use_start[low], use_start[high]), used)
        if low < high and score[best := int(score.argmax())] > -np.inf:
            decisions[position] = low + best
            taken = slice(use_start[low + best], use_start[low + best + 1])
            used[shuffled.resource[taken]] += shuffled.amount[taken]
    return decisions


def cost_within(shuffled: Batch, options: slice, uses: slice, price: Floats) -> Floats:
    """`Batch.cost` of one sample's options, to the last bit, without building a batch for it."""
    option = shuffled.option_of_use[uses] - options.start
    return sums(option, price * shuffled.amount[uses], options.stop - options.start)
