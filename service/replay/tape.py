"""Traffic laid out for trials: several runs side by side, each with accounts of its own, in common steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints
from service.core.batch import Batch


class Returns(NamedTuple):
    """What comes back, if the use was taken."""

    step: Ints  # before which it does, in order
    use: Ints
    amount: Floats


NO_RETURNS = Returns(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True)
class Tape:
    requests: Batch  # as they are priced, in order of step. Each has an option.
    step: Ints  # by request
    run: Ints  # by request
    worth: Floats  # by option: what it comes to, or 0 if it only warms its run up
    account: Ints  # by use
    held: Floats  # by use: what must fit
    weight: Floats  # by use: how many times that is charged
    staying: Floats  # by use: as in `Charges`
    opening: Floats  # by use: what its account had used before the run
    returns: Returns
    scored: int  # how many of the requests count
    # The share of the variance between runs that no number of runs removes, since all draw on one sample.
    doubt: float = 0.0

    @property
    def runs(self) -> int:
        return int(self.run.max()) + 1


def accounts_of(*keys: Ints) -> Ints:
    """Numbers from 0 for the combinations that occur."""
    account = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        account = account * (int(key.max(initial=0)) + 1) + key
    return np.unique(account, return_inverse=True)[1]
