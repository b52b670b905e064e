"""A trained policy: from live requests to their options in order of preference."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service import pacing
from service.black_boxes import black_box
from service.black_boxes.protocol import Scores
from service.black_boxes.resolve_one import OneByOne
from service.core.arrays import Arrays, Floats, Ints, Keys, padded
from service.core.batch import Batch
from service.core.coins import one_key
from service.core.request import Option, Request
from service.core.spec import Spec
from service.core.view import LedgerView
from service.method.algorithm2_decide import Pairing, rank
from service.method.plan import plan_at


@dataclass(frozen=True)
class Ranking:
    position: Ints  # by request: the history that it was decided from
    price: Floats  # by use
    ranked_start: Ints  # request i prefers options `ranked[ranked_start[i]:ranked_start[i + 1]]`
    ranked: Ints

    @classmethod
    def of(cls, requests: Batch, position: Ints, scores: Scores) -> "Ranking":
        return cls(position, scores.price, *rank(requests, scores.score))


class Arrivals(NamedTuple):
    """Shares of a period's requests."""

    arrived: float
    accepted: float


class Policy:
    """Never changes, so any number of workers can hold a copy."""

    def __init__(self, spec: Spec, arrays: Arrays) -> None:
        box = black_box(spec.algorithm)
        self.slow = box.SLOW
        learned = padded(arrays["max_use"], len(spec.resources), 1.0)
        self.max_use = np.where(spec.declared_max_use > 0, spec.declared_max_use, learned)
        self._plan = padded(arrays["plan"], len(spec.resources))
        # A policy of format 1 has none. It is taken for even traffic, of which an unknown share is accepted.
        self._arrivals = arrays.get("arrivals", np.array([[0.0, np.nan], [1.0, np.nan]]))
        self.pairing = Pairing.restore(section(arrays, "pairing"))
        self.histories = box.restore(spec, section(arrays, "histories"))
        self.pacer = pacing.restore(spec, section(arrays, "pacing")) if spec.mode == "paced" else None
        # A refit in the middle of a period paces that period alone.
        self.only_for_period = int(arrays["only_for_period"][0]) if "only_for_period" in arrays else None
        self._seed = spec.seed
        self._one_by_one = OneByOne.of(self.histories, spec.index)

    def rank(self, requests: Batch, keys: Keys, view: LedgerView | None = None) -> Ranking:
        """Only a paced policy reads the view. Without one it ranks as the simulation did."""
        position = self.pairing.positions(requests.t, keys)
        if view and (pacer := self.pacer_for(view)):
            return Ranking.of(requests, position, pacer.scores(requests, keys, view))
        return Ranking.of(requests, position, self.histories.scores(requests, position, keys))

    def pacer_for(self, view: LedgerView) -> pacing.Pacer | None:
        return self.pacer if self.only_for_period in (None, view.period) else None

    @property
    def planned_price(self) -> Floats:
        """What a refit starts from."""
        return self.pacer.planned_price if self.pacer else np.zeros(len(self.max_use))

    def rank_one(self, request: Request) -> list[Option] | None:
        """A quicker `rank` for a lone request, or None if this policy has none."""
        if self.pacer or not self._one_by_one:
            return None
        key = one_key(request, self._seed)
        return self._one_by_one.rank(request.options, self.pairing.one_position(request.t, key), key)

    def planned_use(self, progress: float) -> Floats:
        """How much of each resource the simulation had used by this point of the period."""
        return plan_at(self._plan, progress)

    def planned_requests(self, progress: float) -> Arrivals:
        return Arrivals(*plan_at(self._arrivals, progress).tolist())


def section(arrays: Arrays, name: str) -> Arrays:
    prefix = name + "/"
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def in_section(name: str, arrays: Arrays) -> dict[str, NDArray[Any]]:
    return {f"{name}/{key}": array for key, array in arrays.items()}
