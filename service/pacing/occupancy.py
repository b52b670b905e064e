"""The price of a resource whose use comes back: what one more holder costs those who would come after.

The resource is taken for a loss system (Erlang's) with so many places of the usual size. Its best rule
admits a request that is worth more than the next place, and policy iteration finds that worth.
"""

import numpy as np

from service.core.arrays import Floats

MOST_PLACES = 4_096
MOST_ROUNDS = 50


def occupancy_prices(load: Floats, level: Floats, capacity: float, size: float, left: Floats) -> Floats:
    """The price at each amount `left`. `load` is what requests of each level would hold on average."""
    from scipy.linalg import solve_banded  # serving never needs SciPy, which is slow to import

    places = min(max(round(capacity / size), 1), MOST_PLACES)
    size = capacity / places
    wanted = np.where(level > 0, load, 0.0) / size
    load_from, worth_from = (np.append(each[::-1].cumsum()[::-1], 0.0) for each in (wanted, wanted * level))
    held = np.arange(places)
    price = np.zeros(places)  # of the next place, with so many held
    for _ in range(MOST_ROUNDS):
        # Every occupancy earns alike in the long run: arrivals' gain over the price, plus what leavers free.
        first_admitted = level.searchsorted(price, "right")
        admitted, worth = load_from[first_admitted], worth_from[first_admitted]
        bands = np.array([admitted, -(admitted + held + 1), held + 1.0])
        earlier, price = price, solve_banded((1, 1), bands, np.diff(worth, append=0.0))
        if np.allclose(price, earlier):
            break
    # A use is priced at its middle.
    return np.interp(left, (held + 0.5) * size, np.maximum(price[::-1], 0.0))
