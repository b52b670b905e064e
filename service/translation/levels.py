"""A price for each level of the demand ahead.

A resource with a rhythm gets a column for each level. A column takes the requests that came at its level, and
has the budgets of as many spans as they would fill. So everything after this prices a rush as a rush.
"""

from dataclasses import replace

import msgspec
import numpy as np

from service.core.arrays import Floats, Ints, sums
from service.core.traffic import Traffic
from service.translation.columns import Levels
from service.translation.translation import Translation

# Each level has this many times the demand of the one below. So many lie on either side of the usual one.
STEP, STEPS = 1.4, 5
FEWEST_IN_A_LEVEL = 60
MOST_LEVELS = 256  # of all resources
_LEAST_AHEAD = 0.05


def with_levels(translation: Translation, traffic: Traffic) -> tuple[Translation, Traffic]:
    """The traffic is a period's, as the translation priced it."""
    requests, old = traffic.requests, translation.columns
    if requests.ahead is None:
        return translation, traffic
    columns = msgspec.structs.replace(
        old, resource=[*old.resource], spans=[*old.spans], names=[*old.names], rhythms={}, levels={}
    )
    for index, rhythm in old.rhythms.items():
        uses = (requests.resource == index).nonzero()[0]
        users, first = np.unique(requests.request_of_use[uses], return_index=True)
        ahead, weight = np.maximum(requests.ahead[uses[first]], _LEAST_AHEAD), traffic.weight[users]
        if not weight.any():
            continue
        fewest = max(FEWEST_IN_A_LEVEL, len(users) * len(old.rhythms) / MOST_LEVELS / 4)
        edges = _edges(ahead[weight > 0], fewest)
        level = edges.searchsorted(ahead, "right")
        spans = (
            sums(level, weight, len(edges) + 1) ** 2 / sums(level, weight * ahead, len(edges) + 1)
        ).tolist()
        columns.spans[index] = spans[0]
        if len(edges):
            name = translation.stated.names[index]
            added = [columns.add(f"{name} at level {k}", index, each) for k, each in enumerate(spans[1:], 2)]
            columns.rhythms[index], columns.levels[index] = rhythm, Levels(edges.tolist(), [index, *added])
    levelled = replace(requests, resource=columns.at_levels(requests.resource, requests.ahead), ahead=None)
    return replace(translation, columns=columns), Traffic(levelled, traffic.weight)


def _edges(ahead: Floats, fewest: float) -> Floats:
    """From the top down, since that is where prices matter. A level with few requests joins the next."""
    grid = ahead.mean() * STEP ** (np.arange(STEPS, -STEPS, -1) - 0.5)
    below: Ints = np.sort(ahead).searchsorted(grid)
    edges, left = [], len(ahead)
    for edge, count in zip(grid.tolist(), below.tolist(), strict=True):
        if min(left - count, count) >= fewest:
            edges.append(edge)
            left = count
    return np.array(edges[::-1])
