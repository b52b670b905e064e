"""What the samples would buy of one resource at any price, with the other prices held still."""

from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints, has_one_each, order_within
from service.core.batch import Batch

_MAX_PASSES = 64


class Steps(NamedTuple):
    """As a resource's price falls through `rise` above its own, a request's use of it steps up."""

    request: Ints
    resource: Ints
    use: Ints  # one of the request's uses of that resource
    rise: Floats  # infinite where the request cannot do without it
    before: Floats
    after: Floats


def demand_steps(requests: Batch, score: Floats, refusal: float) -> Steps:
    """`score` is by option, at the prices held still, and `refusal` is the score of taking nothing.

    Several options may use one resource. Those that win at some price of it form the upper hull of the
    points (use, score), and the hull's slopes are the prices at which the winner changes.
    """
    if requests.has_one_option_each and has_one_each(requests.use_start):
        own = ((requests.amount > 0) & (score > -np.inf)).nonzero()[0]
        amount = requests.amount[own]
        resource = requests.resource[own].astype(np.int64)
        return Steps(own, resource, own, (score[own] - refusal) / amount, np.zeros(len(own)), amount)
    by_score = order_within(requests.request_of_option, -score)
    rank = np.empty(len(score), np.int64)
    rank[by_score] = np.arange(len(score)) - requests.option_start[requests.request_of_option]

    uses = ((requests.amount > 0) & (score > -np.inf)[requests.option_of_use]).nonzero()[0]
    resources = int(requests.resource.max(initial=0)) + 1
    pair = requests.request_of_use[uses] * resources + requests.resource[uses]
    order = order_within(pair, rank[requests.option_of_use[uses]])
    uses, pair = uses[order], pair[order]
    first = np.diff(pair, prepend=-1) != 0
    group, starts = first.cumsum() - 1, first.nonzero()[0]
    request, resource = np.divmod(pair[starts], resources)

    # The best option without the resource has the first rank that the group lacks.
    option = requests.option_of_use[uses]
    leading = rank[option] == np.arange(len(uses)) - starts[group]
    rival = requests.option_start[request] + np.bincount(group[leading], minlength=len(starts))
    without = np.append(score[by_score], -np.inf)[rival]
    without = np.maximum(np.where(rival < requests.option_start[request + 1], without, -np.inf), refusal)

    group, before, after, rise = _hull(group, requests.amount[uses], score[option], without)
    return Steps(request[group], resource[group], uses[starts][group], rise, before, after)


def _hull(group: Ints, amount: Floats, score: Floats, without: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Within a group the points come best first."""
    kept = order_within(group, amount) if len(group) > len(without) else np.arange(len(group))
    group, amount, score = group[kept], amount[kept], score[kept]
    kept = ((np.diff(group, prepend=-1) != 0) | (np.diff(amount, prepend=0.0) != 0)).nonzero()[0]
    for _ in range(_MAX_PASSES):
        group, amount, score = group[kept], amount[kept], score[kept]
        first = np.diff(group, prepend=-1) != 0
        before = np.where(first, 0.0, np.roll(amount, 1))
        rise = (score - np.where(first, without[group], np.roll(score, 1))) / (amount - before)
        kept = (np.roll(first, -1) | (rise >= np.roll(rise, -1))).nonzero()[0]
        if len(kept) == len(group):
            break
    return group, before, amount, rise
