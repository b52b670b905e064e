"""A warm start for the allocation LP that keeps no solver state, so every replica gets the same answer.

Given nearly right prices, most requests' choices are clear. Fix those, and solve for the close calls alone.
If the fixed choices are still the best at the prices that come out, duality proves the whole optimal.
"""

import numpy as np

from service.core.arrays import Floats, Ints
from service.core.batch import NO_OPTION, Batch
from service.solvers import lp

FIRST_CLOSE_CALLS = 24
CLOSE_CALLS_A_PRICE = 4
TOLERANCE = 1e-9


def solve_near(requests: Batch, upper: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The last request's shares in an optimal solution, and the resources' prices."""
    surplus = _surplus(requests, guess)
    choice = requests.best(np.where(surplus > 0, surplus, -np.inf))
    stake = np.zeros(len(requests))
    np.maximum.at(stake, requests.request_of_option, requests.value)
    margin = _margin(requests, choice, surplus, stake)
    margin[-1] = -np.inf

    size = FIRST_CLOSE_CALLS + CLOSE_CALLS_A_PRICE * int(np.count_nonzero(guess))
    while size < len(requests):
        close = (margin <= np.partition(margin, size)[size]).nonzero()[0]
        size = 2 * len(close)
        fixed = choice.copy()
        fixed[close] = NO_OPTION
        left = upper - requests.total_use(fixed, len(upper))
        if (left < 0).any():
            continue
        if not (solved := _solve(requests.take(close), left)):
            continue
        share, price = solved
        proven = _margin(requests, choice, _surplus(requests, price), stake)
        margin = np.minimum(margin, proven)
        proven[close] = 0
        if proven.min() >= -TOLERANCE:
            return share, price
    # HiGHS gives up on a few LPs whose numbers span twenty orders of magnitude. There the guess decides.
    last_options = np.arange(requests.option_start[-2], len(requests.value))
    return _solve(requests, upper) or ((last_options == choice[-1]).astype(np.float64), guess)


def _solve(requests: Batch, upper: Floats) -> tuple[Floats, Floats] | None:
    solution = lp.solve("allocation", requests, upper)
    if solution.status != "optimal":
        return None
    return solution.share[requests.option_start[-2] :], solution.price.clip(min=0)


def _surplus(requests: Batch, price: Floats) -> Floats:
    return requests.value - requests.cost(price[requests.resource])


def _margin(requests: Batch, choice: Ints, surplus: Floats, stake: Floats) -> Floats:
    """How far each choice is ahead of its best rival, refusal included, as a share of the request's stake."""
    accepted = choice != NO_OPTION
    own, others = np.zeros(len(requests)), surplus.copy()
    own[accepted], others[choice[accepted]] = surplus[choice[accepted]], 0.0
    rival = np.full(len(requests), -np.inf)
    np.maximum.at(rival, requests.request_of_option, others)
    with np.errstate(over="ignore"):
        margin: Floats = np.divide(own - rival, stake, out=np.full(len(requests), np.inf), where=stake > 0)
    return margin
