"""What paced prices may know of the period so far."""

from dataclasses import dataclass

from service.core.arrays import Floats

# The ledger keeps a count of requests for each of these. A request of age a counts as exp(-a / seconds).
RECENT_SECONDS = (4, 16, 64, 256, 1_024, 4_096, 16_384, 65_536)
# It keeps the times of so many of a period's first requests, so that no one of them says when it began.
FIRST_TIMES = 5


@dataclass(frozen=True)
class LedgerView:
    used: Floats  # by account, less any top-up; read only for those that the requests at hand use
    requests: int  # decided or quoted so far in this period
    clock: float | None = None  # progress by the window's clock, where there is a window
    period: int = 1
    window: int = 0  # the number of that period's window
    now: float = 0.0  # by the allocator's clock
    began: float | None = None  # the time that the period's first request stated
    first_times: tuple[float, ...] = ()  # as they were stated, or else by the allocator's clock
    recent: tuple[float, ...] = (0.0,) * len(RECENT_SECONDS)  # as of `now`. They outlast periods.
    counted_seconds: float = 0.0  # from the first request that `recent` counted until `now`
