"""How much of each resource the simulation had used before any position, in space linear in its uses."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from service.core.arrays import Arrays, Floats, Ints, row_of_item, take_rows
from service.core.batch import NO_OPTION, Batch

_POSITION_BITS = 32


@dataclass(frozen=True)
class RunningUse:
    """One entry for each use, sorted by resource and then position, after a first entry that owns nothing."""

    key: Ints  # the resource in the high bits, the position in the low ones
    total: Floats  # of that resource, up to and including that position

    @classmethod
    def of(cls, shuffled: Batch, decisions: Ints) -> "RunningUse":
        """Totals are added in order of position, so they equal a simulation's own to the last bit."""
        positions = (decisions != NO_OPTION).nonzero()[0]
        starts, uses = take_rows(shuffled.use_start, decisions[positions])
        key = _key(shuffled.resource[uses], positions[row_of_item(starts)])
        order = np.argsort(key, kind="stable")
        key = np.concatenate([[-1], key[order]])
        total = np.concatenate([[0.0], shuffled.amount[uses[order]]])
        firsts = 1 + np.diff(key >> _POSITION_BITS).nonzero()[0]
        for first, last in pairwise([*firsts.tolist(), len(key)]):
            np.add.accumulate(total[first:last], out=total[first:last])
        return cls(key, total)

    @classmethod
    def restore(cls, arrays: Arrays) -> "RunningUse":
        return cls(arrays["used_key"], arrays["used_total"])

    def arrays(self) -> Arrays:
        return {"used_key": self.key, "used_total": self.total}

    def before(self, resource: Ints, position: Ints | int) -> Floats:
        """The total of each resource over earlier positions. Zero for one that the simulation never knew."""
        entry = self.key.searchsorted(_key(resource, position)) - 1
        return np.where(self.key[entry] >> _POSITION_BITS == resource, self.total[entry], 0.0)

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The resource, position and running total of every use."""
        key = self.key[1:]
        return key >> _POSITION_BITS, key & (2**_POSITION_BITS - 1), self.total[1:]


def _key(resource: Ints, position: Ints | int) -> Ints:
    return (resource.astype(np.int64) << _POSITION_BITS) + position
