"""A tape of periods that could come, drawn from the expected traffic.

Prices flatter themselves on the very samples that they were fitted to. So each run first weighs the samples
at random, as the truth may differ from them, and then draws its requests by those weights.
"""

from dataclasses import replace

import numpy as np

from service.core.arrays import Floats, Ints
from service.core.traffic import Traffic
from service.pacing import Start
from service.replay.tape import NO_RETURNS, Tape, accounts_of

FEWEST_RUNS, MOST_RUNS = 8, 32
STEPS_IN_A_SPAN, MOST_STEPS = 64, 512
MOST_SPANS = 1_000


def drawn_tape(
    traffic: Traffic,
    spans: Floats,
    start: Start,
    most_uses: int,
    most_requests: float,
    rng: np.random.Generator,
) -> Tape:
    """`traffic` is all that comes from the start on, and `spans` says how many each resource has in a period.

    A run too long for the bounds is thinned, and its requests are charged as many times as they stand for.
    """
    batch = traffic.requests
    affordable = most_uses * len(batch) / max(len(batch.amount), len(batch.value))
    runs = int(np.clip(affordable / traffic.count, FEWEST_RUNS, MOST_RUNS))
    size = max(round(min(traffic.count, affordable / runs, most_requests)), 1)

    to_come = np.where(spans == 1, 1.0, spans * max(1 - start.progress, 1e-9))
    whole = np.clip(np.rint(to_come), 1, MOST_SPANS).astype(np.int64)
    place = _places(traffic, whole, start)
    order = np.argsort(place, kind="stable")
    drawn = np.empty((size, runs), np.int64)
    for run in range(runs):
        chance = (traffic.weight[order] * rng.exponential(size=len(order))).cumsum()
        drawn[:, run] = order[chance.searchsorted(np.sort(rng.random(size)) * chance[-1])]
    requests = batch.take(drawn.ravel())
    position, run_of_request = np.divmod(np.arange(size * runs), runs)
    resource, owner = requests.resource, requests.request_of_use
    span = (place[drawn.ravel()][owner] * whole[resource]).astype(np.int64)
    account = accounts_of(run_of_request[owner], resource, span)
    if requests.through is not None:  # whatever the samples' times, each account goes through its span once
        through = np.empty(len(account))
        through[np.argsort(account, kind="stable")] = requests.through[
            np.lexsort((requests.through, account))
        ]
        requests = replace(requests, through=through)
    steps = min(size, STEPS_IN_A_SPAN * int(whole.max(initial=1)), MOST_STEPS)
    return Tape(
        requests,
        position * (size if most_requests < np.inf else steps) // size,
        run_of_request,
        requests.value,
        account,
        requests.amount,
        (whole / to_come * traffic.count / size)[resource],
        np.ones(len(account)),
        np.where(spans == 1, start.used, 0.0)[resource],
        NO_RETURNS,
        len(requests),
        size / (size + traffic.effective_size),
    )


def _places(traffic: Traffic, spans: Ints, start: Start) -> Floats:
    """By request, from 0 to below 1. One that uses a calendar keeps its place within that calendar's span."""
    batch = traffic.requests
    place = ((batch.progress - start.progress) / max(1 - start.progress, 1e-9)).clip(0, 1 - 1e-9)
    if batch.through is not None:
        uses = ((spans[batch.resource] > 1) & ~np.isnan(batch.through)).nonzero()[0][::-1]
        owner, count = batch.request_of_use[uses], spans[batch.resource[uses]]
        place[owner] = (np.floor(place[owner] * count) + batch.through[uses].clip(0, 1 - 1e-9)) / count
    return place
