"""The ledger as the method sees it."""

from service.allocators.catalogue import Allocator
from service.core.arrays import Ints
from service.core.spec import Spec
from service.core.view import LedgerView
from storage import ledger
from storage.connection import Connection
from storage.ledger import Balances


async def read_balances(redis: Connection, allocator: Allocator, only: Ints | None = None) -> Balances:
    balances = await ledger.balances(redis, allocator.revision, len(allocator.spec.resources), only)
    allocator.period = balances.period
    return balances


def view_of(balances: Balances, spec: Spec) -> LedgerView:
    return LedgerView(
        balances.approximate(), balances.traffic, clock_progress(balances, spec), balances.period
    )


def present_progress(balances: Balances, spec: Spec) -> float:
    """By the clock, else as the latest request stated it, else by the count. For display, never a price."""
    clock = clock_progress(balances, spec)
    return (balances.counters.progress or balances.traffic / max(spec.horizon, 1)) if clock is None else clock


def clock_progress(balances: Balances, spec: Spec) -> float | None:
    return clock_at(spec, balances.period, balances.now)


def clock_at(spec: Spec, period: int, now: float) -> float | None:
    if not spec.window:
        return None
    periods_passed = (now - spec.window.start.timestamp()) / spec.window.seconds
    return min(max(periods_passed - (period - 1), 0.0), 1.0)
