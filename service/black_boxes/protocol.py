"""What a random-order algorithm, the paper's black box, must offer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from service.core.arrays import Arrays, Floats, Ints, Keys
from service.core.batch import Batch
from service.core.spec import Spec

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Setup:
    """The problem that the simulation solves, in the user's units."""

    spec: Spec
    samples: int  # the paper's s
    upper: Floats  # simulated budgets; infinite where there is no `max`
    lower: Floats  # simulated minimums
    max_use: Floats  # positive
    rng: np.random.Generator

    @property
    def p(self) -> float:
        return self.samples / self.spec.horizon


@dataclass(frozen=True)
class Run:
    """A finished simulation."""

    histories: Arrays  # all that `restore` needs, in space linear in the samples
    decisions: Ints  # by position: an index into the shuffled samples' options, or NO_OPTION
    first_position: int = 0  # earlier samples were set aside, and have no history
    warnings: list[str] = field(default_factory=list)


class Scores(NamedTuple):
    price: Floats  # by use: the price of one unit, as that request saw it
    score: Floats  # by option: the highest is preferred, and -inf is never taken


class Histories(Protocol):
    """The black box as it stood before each position of the simulation."""

    def scores(self, requests: Batch, positions: Ints, keys: Keys) -> Scores:
        """What it would have done with each request at its position. Requests do not affect each other."""

    def posted_prices(self, position: int) -> Floats | None:
        """Every resource's price there, infinite if not on sale; None if it does not post prices."""


class BlackBox(Protocol):
    """A module of this package."""

    SLOW: bool  # one decision takes too long to run on the event loop

    def check(self, spec: Spec) -> None:
        """Raise `Invalid`, saying what would work, if the algorithm does not suit the spec."""

    def simulate(self, setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
        """Decide the samples in order. Each decision is the best of `scores` at its own position."""

    def restore(self, spec: Spec, histories: Arrays) -> Histories:
        """The spec is today's: since training it may have gained resources, or changed its limits."""
