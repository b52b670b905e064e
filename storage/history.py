"""Reading what has happened: usage by the calendar, and the journal's events."""

import struct
from collections.abc import Awaitable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import layout, steps
from storage.connection import Connection
from storage.layout import BILLION, Charge, Event, Reason
from storage.ledger import Revision
from storage.scripts import past_backlog

# As `_pages.lua` and `_journal.lua` describe them.
_PAGE_BYTES, _FIRST_RESOURCE_SLOT = 256, 6
_EVENT, _SIZE, _EVENT_TEXTS = struct.Struct("<BBddddd"), struct.Struct("<I"), 6


class Used(NamedTuple):
    """In one span. Amounts are in billionths, and the value too."""

    number: int
    limbs: NDArray[np.float64]  # by slot: units and billionths

    @property
    def reasons(self) -> dict[Reason, int]:
        return {reason: int(self.limbs[_FIRST_RESOURCE_SLOT - reason, 0]) for reason in Reason}

    @property
    def value(self) -> int:
        return int(self.limbs[0, 0]) * BILLION + int(self.limbs[0, 1])

    @property
    def by_resource(self) -> dict[int, int]:
        limbs = self.limbs[_FIRST_RESOURCE_SLOT:]
        in_use = np.flatnonzero(limbs.any(axis=1))
        amounts = (int(units) * BILLION + int(part) for units, part in limbs[in_use].tolist())
        return dict(zip(in_use.tolist(), amounts, strict=True))


class Happened(NamedTuple):
    number: int
    kind: Event
    reason: int
    time: float
    period: int
    decided_at: float
    value: float
    value_before: float
    key: str
    id: str
    text: str  # a decision's option, or the JSON of a credit or an update
    earlier_id: str
    posted: Charge
    taken_off: Charge


async def usage(
    redis: Connection, revision: Revision, every: str, first: int | None, last: int | None
) -> list[Used]:
    """Oldest first."""
    found: list[Used] = []

    def read_on(resume: bytes) -> Awaitable[Any]:
        following, kind = found[-1].number + 1 if found else first, layout.KINDS[every]
        return steps.read_usage(
            redis, revision.name, revision=revision.token, kind=kind, first=following, last=last
        )

    has_more = True
    while has_more:
        spans, has_more = await past_backlog(read_on)
        for number, pages in spans:
            whole = b"".join([page.ljust(_PAGE_BYTES, b"\0") for page in pages])
            found.append(Used(number, np.frombuffer(whole, "<f8").reshape(-1, 2)))
    return found


async def events(
    redis: Connection, revision: Revision, after: int | None, most: int
) -> tuple[int, list[Happened]]:
    """How many there have been, and the next that are still kept."""
    count, entries = await past_backlog(
        lambda resume: steps.read_events(
            redis, revision.name, revision=revision.token, after=after, most=most
        )
    )
    found = [each for last, packed in entries for each in _happened(last, packed)]
    return count, [each for each in found if each.number > (after or 0)][:most]


def _happened(last: int, packed: bytes) -> Iterator[Happened]:
    rows, at = [], 0
    while at < len(packed):
        head, texts = _EVENT.unpack_from(packed, at), []
        at += _EVENT.size
        for _ in range(_EVENT_TEXTS):
            (size,) = _SIZE.unpack_from(packed, at)
            at += _SIZE.size + size
            texts.append(packed[at - size : at])
        rows.append((head, texts))
    for number, (head, texts) in enumerate(rows, last - len(rows) + 1):
        kind, reason, time, period, decided_at, value, value_before = head
        key, id, text, earlier_id = (each.decode() for each in texts[:4])
        posted, taken_off = map(layout.read_charge, texts[4:])
        facts = (reason, time, int(period), decided_at, value, value_before, key, id, text, earlier_id)
        yield Happened(number, Event(kind), *facts, posted, taken_off)
