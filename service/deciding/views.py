"""The ledger as the method sees it."""

import math
import struct

import numpy as np

from service.allocators.catalogue import Allocator
from service.allocators.references import every_reference
from service.core.accounts import Accounts
from service.core.calendar import DAY_SECONDS
from service.core.placing import clock_progress
from service.core.spec import Spec
from service.core.view import FIRST_TIMES, RECENT_SECONDS, LedgerView
from storage import balances
from storage.balances import Balances, Wanted
from storage.connection import Connection
from storage.ledger import Counting

_AT_ONCE = 2_000  # named accounts that one script reads for a status
_PACED = Counting(FIRST_TIMES, struct.pack(f"<{len(RECENT_SECONDS)}d", *RECENT_SECONDS))
_UNPACED = Counting(FIRST_TIMES, b"")


def counting_for(spec: Spec) -> Counting:
    return _PACED if spec.mode == "paced" else _UNPACED


async def read_balances(redis: Connection, allocator: Allocator, wanted: Wanted | None = None) -> Balances:
    """By default, all that a status shows."""
    wanted = wanted or all_of(Accounts(allocator.spec))
    found = await balances.read(redis, allocator.revision, wanted)
    if wanted.time is None:  # otherwise the clock has not really moved yet
        allocator.period = found.period
        allocator.now = found.now
    return found


def all_of(accounts: Accounts) -> Wanted:
    """Every declared resource, and the members that have been looked up."""
    references, spec = every_reference(accounts), accounts.spec
    parts = [b"".join(references[at : at + _AT_ONCE]) for at in range(0, len(references) or 1, _AT_ONCE)]
    numbered = np.delete(np.arange(len(spec.resources)), list(spec.named))
    return Wanted(accounts.count, parts, FIRST_TIMES, numbered, is_status=True)


def view_of(found: Balances, spec: Spec) -> LedgerView:
    clock = clock_progress(spec, found.window, found.now)
    counted_from, counted_at, *counts = found.recent or (found.now, found.now, *[0.0] * len(RECENT_SECONDS))
    age = max(found.now - counted_at, 0)
    recent = [count * math.exp(-age / seconds) for count, seconds in zip(counts, RECENT_SECONDS, strict=True)]
    return LedgerView(
        found.net_of_extras(),
        found.traffic,
        clock,
        found.period,
        found.window,
        found.now,
        found.began,
        found.first_times,
        tuple(recent),
        max(found.now - counted_from, 0),
    )


def present_progress(found: Balances, spec: Spec) -> float:
    """By the clock, else as the latest request stated it, else by the count. For display, never a price."""
    if spec.season_days:
        return (
            0.0 if found.began is None else (found.now - found.began) / (spec.season_days * DAY_SECONDS) % 1
        )
    clock = clock_progress(spec, found.window, found.now)
    return (found.counters.progress or found.traffic / max(spec.horizon, 1)) if clock is None else clock
