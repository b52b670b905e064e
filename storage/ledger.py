"""The ledger's atomic steps: commit, settle and release, and finding decisions.

Each takes the revision of the allocator that its caller has, and raises `Stale` if that is an old one.
"""

import math
import struct
import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from storage import layout
from storage.connection import Argument, Connection
from storage.errors import Refused
from storage.layout import Names, Record, Settlement
from storage.scripts import Script

Rule = Literal["stop", "skip", "next_best", "exceed", "closed", "force"]
# A bare reason or error from `layout` where the proposal tells the rest, or else a period and a record.
# A replay adds 1 if the decision has been released.
PackedDecision = int | tuple[int, bytes] | tuple[int, bytes, int]

_COMMIT = Script("commit", uses_ledger=True, must_last=True)
_FIND = Script("find_decision", uses_ledger=True, reads_only=True)
_FIND_HOLDS = Script("find_holds", uses_ledger=True, reads_only=True)
_SETTLE = Script("settle", uses_ledger=True, must_last=True)

_TIME = struct.Struct("<d")
_ENDING = struct.Struct("<QdBdIII")  # as `settle.lua` describes these two
_ENDED = struct.Struct("<ddI")
_TO_RELEASE, _TO_CONFIRM, _TO_SETTLE = range(3)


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
    references: bytes
    progress: float | None  # of the last request, if it states one


class Terms(NamedTuple):
    rule: Rule
    period: int  # the current one as far as the caller knew when it first sent these requests
    dry_run: bool = False
    retention_seconds: float | None = None
    most_members: int = 0  # of a family
    viewed_in: int = 0  # the period of the view that priced these requests
    most_requests: int | None = None  # refuse with `old_view` if that period has ended, or decided more
    is_purchase: bool = False  # its quote has been counted as traffic already
    timings: bytes = b""  # by request: its time or NaN, and how long it holds or 0
    replaces: str | None = None  # of a lone request
    candidates: bytes = b""  # the requests that a learning allocator may keep
    room_bytes: int = 0  # for all that it keeps


class Committed(NamedTuple):
    period: int
    now: float
    decisions: list[PackedDecision]  # for the first of the requests, and at least one
    pulse: bytes | None = None  # if the allocator learns


class Ended(msgspec.Struct, gc=False):
    """A settlement or release that was made just now, and passed no limit."""

    period: int
    value: float  # the decision's, before this
    use: bytes  # the same, as rows of `layout.USE`
    names: Names


class Found(NamedTuple):
    period: int
    record: Record
    settlement: Settlement | None
    release_nonce: int | None


async def caught_up(
    redis: Connection, script: Script, revision: Revision, *arguments: Argument, within: float | None = None
) -> Any:
    """Sends the script again for as long as it only gets through a backlog of expired holds."""
    deadline = time.monotonic() + redis.timeout_seconds
    while True:
        try:
            return await redis.script(script, *revision, *arguments, resend_within_seconds=within)
        except Refused as refusal:
            if refusal.reason != "behind" or time.monotonic() > deadline:
                raise


def optional_id(id: str | None) -> str:
    """An id may be empty, so one that is there gets a mark in front."""
    return "" if id is None else "=" + id


async def commit(redis: Connection, revision: Revision, proposal: PackedProposal, terms: Terms) -> Committed:
    arguments = (
        terms.rule,
        int(terms.dry_run),
        int(terms.is_purchase),
        terms.period,
        terms.viewed_in,
        "" if terms.most_requests is None else terms.most_requests,
        proposal.requests,
        proposal.options,
        proposal.uses,
        proposal.option_ids,
        proposal.references,
        terms.timings,
        "" if proposal.progress is None else proposal.progress,
        terms.most_members,
        terms.candidates,
        terms.room_bytes,
        optional_id(terms.replaces),
        *proposal.ids,
    )
    # Once a record has expired, sending its request again would charge it again.
    within = terms.retention_seconds
    if terms.viewed_in:  # the view showed use that has expired, so the caller must price again
        reply = await redis.script(_COMMIT, *revision, *arguments, resend_within_seconds=within)
    else:
        reply = await caught_up(redis, _COMMIT, revision, *arguments, within=within)
    return Committed(reply[0], _TIME.unpack(reply[1])[0], *reply[2:])


def pack_release(nonce: int, period: int | None) -> bytes:
    return _ENDING.pack(nonce, period or 0, _TO_RELEASE, 0, 0, 0, 0)


def pack_settlement(
    nonce: int, period: int | None, value: float | None, use: bytes | None, references: bytes, outcome: bytes
) -> bytes:
    action, use = (_TO_CONFIRM, b"") if use is None else (_TO_SETTLE, use)
    value = math.nan if value is None else value
    head = _ENDING.pack(nonce, period or 0, action, value, len(use), len(references), len(outcome))
    return head + use + references + outcome


async def end(
    redis: Connection, revision: Revision, ids: Sequence[str], rows: Sequence[bytes]
) -> tuple[list[Ended | Found | Refused], bytes | None]:
    """What each decision has come to, and a learning allocator's pulse."""
    replies, pulse = await caught_up(redis, _SETTLE, revision, b"".join(rows), *ids)
    return list(map(_ended, replies)), pulse


def _ended(reply: bytes | list[Any]) -> Ended | Found | Refused:
    if not isinstance(reply, bytes):
        return _found(*reply) if len(reply) > 1 else Refused(reply[0].decode())
    period, value, size = _ENDED.unpack_from(reply)
    uses_at = _ENDED.size + size
    names = layout.read_names(reply[_ENDED.size : uses_at]) if size else {}
    return Ended(int(period), value, reply[uses_at:], names)


async def find(redis: Connection, revision: Revision, period: int | None, id: str) -> Found:
    return _found(*await caught_up(redis, _FIND, revision, period or 0, id))


async def open_holds(
    redis: Connection, revision: Revision, after: bytes, most: int
) -> list[tuple[bytes, str, Found]]:
    """In order of expiry: each one's place in that order, its id and its decision."""
    page = await caught_up(redis, _FIND_HOLDS, revision, after, most)
    return [(place, id.decode(), _found(*decision)) for place, id, decision in page]


def _found(period: int, record: bytes, settlement: bytes | None, release: bytes | None) -> Found:
    return Found(
        period,
        layout.read_record(record),
        layout.read_settlement(settlement) if settlement else None,
        layout.read_nonce(release) if release else None,
    )
