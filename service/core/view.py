"""What paced prices may know of the period so far."""

from dataclasses import dataclass

from service.core.arrays import Floats


@dataclass(frozen=True)
class LedgerView:
    used: Floats  # by account, less any top-up; read only for those that the requests at hand use
    requests: int  # decided or quoted so far in this period
    clock: float | None = None  # progress by the window's clock, where there is a window
    period: int = 1
    window: int = 0  # the number of that period's window
    now: float = 0.0  # by the allocator's clock
    began: float | None = None  # the time that the period's first request stated
