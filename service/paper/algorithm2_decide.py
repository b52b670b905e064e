"""The paper's Algorithm 2, up to the cap: decide a live request from a history of the simulation.

The cap is the ledger's step, in `storage/lua/commit.lua`.
"""

from dataclasses import dataclass

import numpy as np

from service.core.arrays import Arrays, Floats, Ints, Keys, order_within, starts_of
from service.core.batch import NO_T, Batch
from service.core.coins import POSITION_COIN, one_uniform, uniform


@dataclass(frozen=True)
class Pairing:
    """Which history serves a request: that of the sample with its `t`, or else a uniform one."""

    first: int  # positions from here up to `samples` are served
    samples: int
    sorted_t: Ints
    position_of_t: Ints

    @classmethod
    def of(cls, shuffled_t: Ints, first: int) -> "Pairing":
        positions = first + (shuffled_t[first:] != NO_T).nonzero()[0]
        positions = positions[np.argsort(shuffled_t[positions], kind="stable")]
        return cls(first, len(shuffled_t), shuffled_t[positions], positions.astype(np.int32))

    @classmethod
    def restore(cls, arrays: Arrays) -> "Pairing":
        first, samples = arrays["served"].tolist()
        return cls(first, samples, arrays["t"], arrays["position"])

    def arrays(self) -> Arrays:
        served = np.array([self.first, self.samples])
        return {"served": served, "t": self.sorted_t, "position": self.position_of_t}

    def positions(self, t: Ints, keys: Keys) -> Ints:
        coin = uniform(keys, POSITION_COIN)
        positions = self.first + (coin * (self.samples - self.first)).astype(np.int64)
        if len(self.sorted_t):
            low = self.sorted_t.searchsorted(t)
            twins = self.sorted_t.searchsorted(t, "right") - low  # several, if past periods share a t
            paired = twins.nonzero()[0]
            positions[paired] = self.position_of_t[(low + (coin * twins).astype(np.int64))[paired]]
        return positions

    def one_position(self, t: int | None, key: int) -> int:
        """`positions` for a single request."""
        coin = one_uniform(key, POSITION_COIN)
        if t is not None:
            low, high = self.sorted_t.searchsorted((t, t + 1)).tolist()
            if high > low:
                return int(self.position_of_t[low + int(coin * (high - low))])
        return self.first + int(coin * (self.samples - self.first))


def rank(requests: Batch, score: Floats) -> tuple[Ints, Ints]:
    """Each request's worthwhile options, best first: where its list starts, and the lists end to end."""
    worthwhile = (score > -np.inf).nonzero()[0]
    owner = requests.request_of_option[worthwhile]
    ranked = worthwhile[order_within(owner, -score[worthwhile])]
    return starts_of(np.bincount(owner, minlength=len(requests))), ranked
