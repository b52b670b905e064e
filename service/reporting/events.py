"""A page of the journal, from where a reader left off."""

import re
from collections import Counter
from decimal import Decimal
from typing import Any

import msgspec

from service.allocators.catalogue import Allocator, Catalogue
from service.core import calendar
from service.core.amounts import from_billionths
from service.core.errors import Gone, Invalid
from service.core.spec import Spec
from service.deciding.decisions import REASONS
from storage import history
from storage.history import Happened
from storage.layout import Event

# An event's number, and a mark that tells this allocator from an earlier one of its name.
_CURSOR, _MARK_CHARACTERS = re.compile(r"([0-9]{1,15})-([0-9a-f]{8})"), 8
_EARLIER_AS = {Event.REPLACEMENT: "replaces", Event.AMENDMENT: "amends"}
_decode = msgspec.json.Decoder(float_hook=Decimal).decode


async def read_events(catalogue: Catalogue, name: str, after: str, limit: int) -> dict[str, Any]:
    cursor = _CURSOR.fullmatch(after)
    if after and not cursor:
        raise Invalid("after: is not the `next` of a page, nor an event's `cursor`; pass that as it came")
    seen = int(cursor[1]) if cursor else None

    async def read(allocator: Allocator) -> dict[str, Any]:
        mark = allocator.uid[:_MARK_CHARACTERS].decode()
        count, events = await history.events(catalogue.redis, allocator.revision, seen, limit)
        if cursor and (cursor[2] != mark or int(cursor[1]) > count):
            raise _fell_behind("is not of this journal; its allocator was created again, or restored")
        if seen is not None and (events[0].number - 1 if events else count) > seen:
            raise _fell_behind("the journal no longer has the events that follow it")
        return {
            "events": [_described(event, mark, allocator.spec) for event in events],
            "next": f"{events[-1].number if events else count}-{mark}",
        }

    return await catalogue.retrying(name, read)


def _fell_behind(why: str) -> Gone:
    return Gone(f"after: {why}. Leave `after` out to go on from the oldest event", "fell_behind")


def _described(event: Happened, mark: str, spec: Spec) -> dict[str, Any]:
    change = Counter[str]()
    for sign, charge in ((1, event.posted), (-1, event.taken_off)):
        for account, amount in charge.items():
            change[account if isinstance(account, str) else spec.names[account]] += sign * amount
    described = {
        "kind": "decision" if event.kind in _EARLIER_AS else event.kind.name.lower(),
        "id": None if event.kind == Event.UPDATE else event.id,
        "time": calendar.as_datetime(event.time, spec.timezone),
        "change": {name: from_billionths(amount) for name, amount in change.items() if amount},
        "key": event.key or None,
        "cursor": f"{event.number}-{mark}",
        "period": event.period,
    }
    if event.kind in (Event.CREDIT, Event.UPDATE):
        return described | dict(_decode(event.text))
    reason = REASONS[event.reason]
    return described | {
        "option": event.text if reason in ("chosen", "fallback") else None,
        "reason": reason,
        "value": event.value,
        "value_change": Decimal(repr(event.value)) - Decimal(repr(event.value_before)),
        "decided_at": calendar.as_datetime(event.decided_at, spec.timezone),
        **({_EARLIER_AS[event.kind]: event.earlier_id} if event.kind in _EARLIER_AS else {}),
    }
