"""The ledger's atomic steps: commit, settle, release, and reading it.

Each takes the revision of the allocator that its caller has, and raises `Stale` if that is an old one.
"""

import struct
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import layout
from storage.connection import Connection
from storage.layout import Counters, Record, Settlement, Uses
from storage.scripts import Script

Rule = Literal["stop", "skip", "next_best", "exceed", "closed"]
# A bare reason or error from `layout` where the proposal tells the rest, or else a period and a record.
# A replay adds 1 if the decision has been released.
PackedDecision = int | tuple[int, bytes] | tuple[int, bytes, int]

_COMMIT = Script("commit", uses_learning=True, must_last=True)
_VIEW = Script("view", uses_ledger=True, reads_only=True)
_FIND = Script("find_decision", uses_ledger=True, reads_only=True)
_SETTLE = Script("settle", uses_ledger=True, must_last=True)
_RELEASE = Script("release", uses_ledger=True, must_last=True)


class Revision(NamedTuple):
    name: str
    token: bytes


class PackedProposal(NamedTuple):
    """Requests and their ranked options, as the tables of `layout`."""

    ids: list[str]
    requests: bytes
    options: bytes
    uses: bytes
    option_ids: bytes
    progress: float | None  # of the last request, if it states one


class Terms(NamedTuple):
    rule: Rule
    period: int  # the current one as far as the caller knew when it first sent these requests
    dry_run: bool = False
    most_requests: int | None = None  # refuse with `old_view` if the period has decided more
    retention_seconds: float | None = None
    is_purchase: bool = False  # its quote has been counted as traffic already
    candidates: bytes = b""  # the requests that a learning allocator may keep
    room_bytes: int = 0  # for all that it keeps


@dataclass(frozen=True)
class Balances:
    period: int
    now: float  # by Redis's clock
    counters: Counters
    open_quotes: int  # those that no purchase has followed
    limbs: NDArray[np.float64]  # by resource: units and billionths used
    last_period: Counters | None  # unless only some resources were read

    @property
    def traffic(self) -> int:
        """How many have asked in this period, for a decision or a quote."""
        return self.counters.requests + self.open_quotes

    def approximate(self) -> NDArray[np.float64]:
        return self.limbs[:, 0] + self.limbs[:, 1] / layout.BILLION

    def exact(self) -> list[int]:
        return [int(units) * layout.BILLION + int(part) for units, part in self.limbs.tolist()]


class Found(NamedTuple):
    period: int
    record: Record
    settlement: Settlement | None
    release_nonce: int | None


async def commit(
    redis: Connection, revision: Revision, proposal: PackedProposal, terms: Terms
) -> tuple[int, list[PackedDecision], bytes | None]:
    """The current period, a decision for each request, and a learning allocator's pulse."""
    period, decisions, *pulse = await redis.script(
        _COMMIT,
        *revision,
        terms.rule,
        int(terms.dry_run),
        terms.period,
        "" if terms.most_requests is None else terms.most_requests,
        proposal.requests,
        proposal.options,
        proposal.uses,
        proposal.option_ids,
        "" if proposal.progress is None else proposal.progress,
        int(terms.is_purchase),
        terms.candidates,
        terms.room_bytes,
        *proposal.ids,
        # Once a record has expired, sending its request again would charge it again.
        resend_within_seconds=terms.retention_seconds,
    )
    return period, decisions, pulse[0] if pulse else None


async def balances(
    redis: Connection, revision: Revision, resources: int, only: NDArray[Any] | None = None
) -> Balances:
    """With `only`, the other resources may read as zero."""
    wanted = () if only is None else (only.astype("<u4").tobytes(),)
    period, now, open_quotes, packed, last = await redis.script(_VIEW, *revision, *wanted)
    limbs = np.frombuffer(packed, "<f8", offset=layout.COUNTERS.size).reshape(-1, 2)
    if len(limbs) != resources:
        listed = limbs
        limbs = np.zeros((resources, 2))
        limbs[only] = listed
    counters = layout.read_counters(packed)
    last_period = layout.read_counters(last) if last else None
    return Balances(period, struct.unpack("<d", now)[0], counters, open_quotes, limbs, last_period)


async def find(redis: Connection, revision: Revision, period: int | None, id: str) -> Found:
    return _found(*await redis.script(_FIND, *revision, period or 0, id))


async def settle(
    redis: Connection, revision: Revision, period: int | None, id: str, nonce: int, use: Uses
) -> Found:
    packed = layout.pack_nonce(nonce), layout.pack_uses(use)
    return _found(*await redis.script(_SETTLE, *revision, period or 0, id, *packed))


async def release(redis: Connection, revision: Revision, period: int | None, id: str, nonce: int) -> Found:
    return _found(*await redis.script(_RELEASE, *revision, period or 0, id, layout.pack_nonce(nonce)))


def _found(period: int, record: bytes, settlement: bytes | None, release: bytes | None) -> Found:
    return Found(
        period,
        layout.read_record(record),
        layout.read_settlement(settlement) if settlement else None,
        layout.read_nonce(release) if release else None,
    )
