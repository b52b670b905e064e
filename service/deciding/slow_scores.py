"""Scoring with a black box that solves an LP for each request, without holding up other allocators."""

from collections.abc import Callable
from functools import partial

import numpy as np

from service.black_boxes.protocol import Histories, Scores
from service.core.arrays import Ints, Keys
from service.core.batch import Batch
from service.core.errors import Abandoned
from service.core.threads import in_slow_thread

# All such work takes turns at one thread, so each turn is kept short.
REQUESTS_A_TURN = 4


async def score_in_turns(
    histories: Histories,
    requests: Batch,
    positions: Ints,
    keys: Keys,
    is_abandoned: Callable[[], bool] = lambda: False,
) -> Scores:
    turns = [Scores(np.zeros(0), np.zeros(0))]
    for first in range(0, len(requests), REQUESTS_A_TURN):
        if is_abandoned():
            raise Abandoned
        last = min(first + REQUESTS_A_TURN, len(requests))
        work = partial(
            histories.scores, requests.between(first, last), positions[first:last], keys[first:last]
        )
        turns.append(await in_slow_thread(work))
    return Scores(*map(np.concatenate, zip(*turns, strict=True)))
