"""The traffic to expect of a period, as weighted requests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core.arrays import Floats, Ints
from service.core.batch import Batch, concatenate


@dataclass(frozen=True)
class Traffic:
    requests: Batch  # each has a progress
    weight: Floats  # by request: how many requests of a period it stands for, the paper's 1 / p

    @classmethod
    def evenly(cls, requests: Batch, count: float) -> "Traffic":
        return cls(requests, np.full(len(requests), count / max(len(requests), 1)))

    @classmethod
    def joined(cls, parts: Sequence["Traffic"]) -> "Traffic":
        return cls(
            concatenate([part.requests for part in parts]), np.concatenate([part.weight for part in parts])
        )

    def __len__(self) -> int:
        return len(self.requests)

    @property
    def count(self) -> float:
        return float(self.weight.sum())

    @property
    def effective_size(self) -> float:
        """How many requests of equal weight would tell as much."""
        return self.count**2 / float(self.weight @ self.weight) if self.count else 0.0

    def take(self, requests: Ints) -> "Traffic":
        return Traffic(self.requests.take(requests), self.weight[requests])

    def between(self, first: float, last: float) -> "Traffic":
        """The requests from one progress up to, not including, another."""
        progress = self.requests.progress
        return self.take(((first <= progress) & (progress < last)).nonzero()[0])

    def times(self, factor: float) -> "Traffic":
        return Traffic(self.requests, self.weight * factor)


class Folds(NamedTuple):
    """For resources whose spans are not the period. The LP gives each the limits of all its spans."""

    spans: Floats  # by resource: how many of its spans a period holds
    # By resource: 0, unless its use comes back. Then a span is the usual time until it does, and this is how
    # much its occupancy would vary, beside that of requests which arrive at random.
    peakedness: Floats

    @classmethod
    def none(cls, resources: int) -> "Folds":
        return cls(np.ones(resources), np.zeros(resources))

    @property
    def is_rented(self) -> NDArray[np.bool_]:
        return self.peakedness > 0
