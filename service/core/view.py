"""What paced prices may know of the period so far."""

from dataclasses import dataclass

from service.core.arrays import Floats


@dataclass(frozen=True)
class LedgerView:
    used: Floats  # by resource; read only for the resources that the requests at hand use
    requests: int  # decided or quoted so far in this period
    clock: float | None = None  # progress by the window's clock, where there is a window
    period: int = 1
