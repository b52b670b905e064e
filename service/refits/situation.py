"""What a refit starts from, and what it ends with."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from service.core.arrays import Arrays, Floats
from service.core.samples import Source
from service.core.spec import Spec
from service.core.view import LedgerView
from service.refits.corrections import Drift
from service.refits.history import Unpacker
from service.refits.schedule import Due
from service.translation.expectations import Expectations

# A refit reads a random share of the user's samples within these bounds. The second pair is for `krtv`.
MOST_SAMPLES, MOST_USES = 20_000, 400_000
MOST_SLOW_SAMPLES, MOST_SLOW_USES = 2_000, 100_000


@dataclass(frozen=True)
class Situation:
    spec: Spec
    samples: Source | None  # the user's. With seasons, their count is that of all that were sent.
    trained_in: int  # their period, or 0. Traffic from before it is superseded.
    kept: list[bytes]
    kept_since: tuple[int, int]  # the period in which learning was turned on, and its requests by then
    view: LedgerView
    era: int
    outcomes: int  # how many were kept, ever
    is_opening: bool  # the period has begun, and nothing was trained for it yet
    # The rest is of the policy that serves.
    price: Floats  # as it planned them
    period_seconds: float  # NaN unless a window or the user's samples tell
    expectations: Expectations | None
    was_refitted: bool  # it comes from this period's own traffic
    unpacker: Unpacker | None = None  # a learner in memory keeps one


class Finding(NamedTuple):
    progress: float
    live_share: float | None = None
    drift: Drift = Drift()


class Refit(NamedTuple):
    finding: Finding
    due: Due
    arrays: Arrays | None = None  # None if the serving policy stays
    report: dict[str, Any] | None = None
    begins_an_era: bool = False


def size_within_bounds(requests: int, options: int, uses: int, is_slow: bool = False) -> int:
    """How many requests of a shuffled batch a refit may take."""
    most_requests, most_uses = (MOST_SLOW_SAMPLES, MOST_SLOW_USES) if is_slow else (MOST_SAMPLES, MOST_USES)
    return max(min(requests, most_requests, most_uses * requests // max(options, uses, 1)), 1)
