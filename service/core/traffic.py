"""The traffic to expect of a period, as weighted requests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
