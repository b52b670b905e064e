"""Decide requests that each depend on the use of those before, without a Python loop over them.

Guess the choices, add up the use ahead of each request, choose again, and repeat. The first request
is right in the first round, and each round is right up to and including the first choice that it changes.
So the result is that of deciding one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core.arrays import Floats, Ints
from service.core.batch import Batch

Flags = NDArray[np.bool_]

LARGEST_WINDOW = 1024
SMALLEST_WINDOW = 16
ROUNDS = 8


class Window(NamedTuple):
    """Some consecutive requests, and where their options and uses lie among all."""

    requests: Batch
    options: slice
    uses: slice


# Given the amount already used, for each of a window's uses: the option that each request is charged for.
Choose = Callable[[Window, Floats], Ints]


def decide_together(requests: Batch, used: Floats, choose: Choose) -> None:
    """The last call of `choose` that covers a request has that request's true use so far.

    `used` is by resource. It is read only where the requests have a use, and is not changed.
    """
    running = used
    first = 0
    size = LARGEST_WINDOW
    while first < len(requests):
        window = _window(requests, first, min(first + size, len(requests)))
        settled, chosen = _settle(window, running.take(window.requests.resource), choose)
        first += settled
        if first == len(requests):
            return
        if running is used:
            running = np.empty(len(used))
            running[requests.resource] = used[requests.resource]
        charged = _flags(window.requests, chosen[:settled])[window.requests.option_of_use]
        np.add.at(running, window.requests.resource[charged], window.requests.amount[charged])
        size = min(max(2 * settled, SMALLEST_WINDOW), LARGEST_WINDOW)


def capacity(upper: Floats) -> Floats:
    """The ledger adds exactly, so a sum of doubles needs slack to agree with it on what fits."""
    return upper * (1 + 1e-12)


def too_large(requests: Batch, over: Flags) -> Ints:
    """The options that have a use which is flagged as over its limit."""
    return requests.option_of_use[over & (requests.amount > 0)]


def _window(requests: Batch, first: int, last: int) -> Window:
    if last - first == len(requests):
        return Window(requests, slice(None), slice(None))
    options = slice(requests.option_start[first], requests.option_start[last])
    uses = slice(requests.use_start[options.start], requests.use_start[options.stop])
    return Window(requests.between(first, last), options, uses)


def _settle(window: Window, used: Floats, choose: Choose) -> tuple[int, Ints]:
    """How many of the window's first requests are now decided for good, and the choices."""
    chosen = choose(window, used)
    if len(chosen) == 1 or not len(used):
        return len(chosen), chosen
    use_ahead = _use_ahead(window.requests)
    settled = 1
    for _ in range(ROUNDS):
        guess = chosen
        chosen = choose(window, used + use_ahead(guess))
        changed = (chosen[:-1] != guess[:-1]).nonzero()[0]
        if not len(changed):
            return len(chosen), chosen
        settled = int(changed[0]) + 1
    return settled, chosen


def _use_ahead(requests: Batch) -> Callable[[Ints], Floats]:
    """From the choices to, for each use, what earlier requests take of its resource."""
    count = len(requests.resource)
    place = np.arange(count)
    key = requests.resource.astype(np.int64) << 32 | place
    key.sort()
    order, resource = key & (2**32 - 1), key >> 32
    option, amount = requests.option_of_use.take(order), requests.amount.take(order)
    request = requests.request_of_use.take(order)

    # In sorted order, a use is preceded by those from its resource's first up to its own request's first.
    opens = np.empty(count, np.bool_)
    opens[0], opens[1:] = True, resource[1:] != resource[:-1]
    low, high = np.empty((2, count), np.int64)
    low[order] = first = np.maximum.accumulate(place * opens)
    lasts = opens[1:].nonzero()[0]
    their_firsts = first.take(lasts)
    opens[1:] |= request[1:] != request[:-1]
    high[order] = np.maximum.accumulate(place * opens)
    total = np.zeros(count + 1)

    def use_ahead(chosen: Ints) -> Floats:
        taken = amount * _flags(requests, chosen).take(option)
        # All resources share one running sum, in which a resource with huge amounts would round away the
        # small ones of the next. So each resource's last use, which no other use needs, resets the sum.
        taken[lasts] -= np.bincount(first, taken).take(their_firsts)
        np.add.accumulate(taken, out=total[1:])
        ahead: Floats = total.take(high) - total.take(low)
        return ahead

    return use_ahead


def _flags(requests: Batch, chosen: Ints) -> Flags:
    flags = np.zeros(len(requests.value) + 1, np.bool_)  # NO_OPTION lands in the spare last entry
    flags[chosen] = True
    return flags
