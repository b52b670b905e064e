"""The ledger's atomic steps: commit, settle and release, and finding decisions.

Each takes the revision of the allocator that its caller has, and raises `Stale` if that is an old one.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from storage import layout, steps
from storage.connection import Connection
from storage.errors import Refused
from storage.layout import Charge, Ending, Record
from storage.scripts import past_backlog

Rule = Literal["stop", "skip", "next_best", "exceed", "closed", "force"]
# A bare reason or failure where the proposal tells the rest, or else a period and a record.
PackedDecision = int | tuple[int, bytes]

_TIME = struct.Struct("<d")
_ENDING, _SIZE = struct.Struct("<QdBBdI"), struct.Struct("<I")  # as `settle.lua` describes them
_ENDED, _HEAD = struct.Struct("<dd"), struct.Struct("<QQ")


class Revision(NamedTuple):
    name: str
    token: bytes


class Counting(NamedTuple):
    """What the ledger keeps of the traffic, for prices."""

    first_times: int  # of a period's requests
    recent_seconds: bytes  # doubles: how slowly each count of recent requests fades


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
    counting: Counting
    dry_run: bool = False
    retention_seconds: float | None = None
    most_members: int = 0  # of a family
    viewed_in: int = 0  # the period of the view that priced these requests
    most_requests: int | None = None  # refuse with `old_view` if that period has ended, or decided more
    is_purchase: bool = False  # its quote has been counted as traffic already
    timings: bytes = b""  # by request: its time or NaN, and how long it holds or 0
    replaces: str | None = None  # of a lone request
    amends: bool = False  # that decision, and does not only take its place
    detailed: bytes = b""  # pairs: a request's place, and the number of an account that it names or -1
    candidates: bytes = b""  # the requests that a learning allocator may keep
    room_bytes: int = 0  # for all that it keeps
    callers: bytes = b""  # for a journal, as `layout.pack_callers` gives them


class Committed(NamedTuple):
    period: int
    now: float
    decisions: list[PackedDecision]  # for the first of the requests, and at least one
    details: list[bytes] | None = None  # likewise, if any has asked
    pulse: bytes | None = None  # if the allocator learns


class Ended(msgspec.Struct, gc=False):
    """A settlement or release that was made just now, and passed no limit."""

    period: int
    value: float  # the decision's, before this
    use: Charge  # the same


class Credit(NamedTuple):
    id: str
    fingerprint: int
    nonce: int
    account: int
    billionths: int
    references: bytes
    note: layout.Note


class Found(NamedTuple):
    period: int
    record: Record


async def commit(redis: Connection, revision: Revision, proposal: PackedProposal, terms: Terms) -> Committed:
    reply = await past_backlog(
        lambda resume: steps.commit(
            redis,
            revision.name,
            terms.retention_seconds,  # once a record has expired, a resend would charge its request again
            revision=revision.token,
            rule=terms.rule,
            dry_run=terms.dry_run,
            is_purchase=terms.is_purchase,
            first_sent_in=terms.period,
            viewed_in=terms.viewed_in,
            most_requests=terms.most_requests,
            most_members=terms.most_members,
            requests=proposal.requests,
            options=proposal.options,
            uses=proposal.uses,
            option_ids=proposal.option_ids,
            references=proposal.references,
            timings=terms.timings,
            progress=proposal.progress,
            replaces=terms.replaces,
            amends=terms.amends,
            detailed=terms.detailed,
            candidates=terms.candidates,
            room_bytes=terms.room_bytes,
            first_times=terms.counting.first_times,
            recent_seconds=terms.counting.recent_seconds,
            callers=terms.callers,
            resume=resume,
            ids=proposal.ids,
        )
    )
    return Committed(reply[0], _TIME.unpack(reply[1])[0], *reply[2:])


def pack_release(nonce: int, period: int | None) -> bytes:
    return _ENDING.pack(nonce, period or 0, Ending.RELEASE, False, 0, 0) + bytes(2 * _SIZE.size)


def pack_settlement(
    nonce: int,
    period: int | None,
    force: bool,
    value: float | None,
    use: bytes | None,
    references: bytes,
    outcome: bytes,
) -> bytes:
    action, use = (Ending.CONFIRM, b"") if use is None else (Ending.SETTLE, use)
    head = _ENDING.pack(nonce, period or 0, action, force, math.nan if value is None else value, len(use))
    return b"".join((head, use, _SIZE.pack(len(references)), references, _SIZE.pack(len(outcome)), outcome))


async def end(
    redis: Connection,
    revision: Revision,
    ids: Sequence[str],
    rows: Sequence[bytes],
    most_members: int,
    callers: bytes,
) -> tuple[list[Ended | Found | Refused], bytes | None]:
    """What the first of the decisions have come to, perhaps none, and a learning allocator's pulse."""
    replies, pulse = await steps.settle(
        redis,
        revision.name,
        revision=revision.token,
        most_members=most_members,
        rows=b"".join(rows),
        callers=callers,
        ids=ids,
    )
    return list(map(_ended, replies)), pulse


def _ended(reply: bytes | list[Any]) -> Ended | Found | Refused:
    if not isinstance(reply, bytes):
        return _found(*reply) if len(reply) > 1 else Refused(reply[0].decode())
    period, value = _ENDED.unpack_from(reply)
    return Ended(int(period), value, layout.read_charge(reply, _ENDED.size))


async def credit(
    redis: Connection, revision: Revision, asked: Credit, most_members: int
) -> tuple[int, int, layout.Detail]:
    """The fingerprint and the nonce of the credit that stands under this id, and the account as it is now."""
    head, detail = await steps.credit(
        redis,
        revision.name,
        revision=revision.token,
        id=asked.id,
        head=_HEAD.pack(asked.fingerprint, asked.nonce),
        use=layout.pack_uses({asked.account: asked.billionths}),
        references=asked.references,
        most_members=most_members,
        **asked.note._asdict(),
    )
    fingerprint, nonce = _HEAD.unpack(head)
    return fingerprint, nonce, layout.read_detail(detail)


async def find(redis: Connection, revision: Revision, period: int | None, id: str) -> Found:
    return _found(
        *await steps.find_decision(redis, revision.name, revision=revision.token, period=period or 0, id=id)
    )


async def open_holds(
    redis: Connection, revision: Revision, after: bytes, most: int
) -> tuple[list[tuple[bytes, str, Found]], bool]:
    """In order of expiry: each one's place in that order, id and decision. Then whether more follow."""
    page, has_more = await steps.find_holds(
        redis, revision.name, revision=revision.token, after=after, most=most
    )
    return [(place, id.decode(), _found(*decision)) for place, id, *decision in page], bool(has_more)


def _found(period: int, record: bytes) -> Found:
    return Found(period, layout.read_record(record))
