"""Recorded decisions: one by its id, or a page of the open holds."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import Any

from service.allocators.catalogue import Allocator, Catalogue
from service.core.errors import Invalid
from service.core.spec import Spec
from service.deciding.decisions import named, recorded
from storage import ledger
from storage.ledger import Found

_PLACE_MARK, _SHORTEST_PLACE_BYTES = b"H", 17


async def read_decision(catalogue: Catalogue, name: str, id: str, period: int | None) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        return _described(
            id, await ledger.find(catalogue.redis, allocator.revision, period, id), allocator.spec
        )

    return await catalogue.retrying(name, read)


async def open_holds(catalogue: Catalogue, name: str, after: str, limit: int) -> dict[str, Any]:
    """The first to expire comes first."""
    place = _place(after)

    async def read(allocator: Allocator) -> dict[str, Any]:
        page, has_more = await ledger.open_holds(catalogue.redis, allocator.revision, place, limit)
        return {
            "decisions": [_described(id, found, allocator.spec) for _, id, found in page],
            "next": urlsafe_b64encode(page[-1][0]).decode().rstrip("=") if has_more else None,
        }

    return await catalogue.retrying(name, read)


def _place(after: str) -> bytes:
    try:
        place = urlsafe_b64decode(after + "==")
    except ValueError:
        place = b""
    if after and not (place.startswith(_PLACE_MARK) and len(place) >= _SHORTEST_PLACE_BYTES):
        raise Invalid("after: is not the `next` of a page; pass that as it came")
    return place


def _described(id: str, found: Found, spec: Spec) -> dict[str, Any]:
    record, settlement = found.record, found.record.settlement
    reply = recorded(id, found.period, record, spec, replayed=False).fields()
    if settlement:
        reply["settlement"] = {
            "use": named(settlement.use, spec),
            "overage": named(settlement.overage, spec),
            **({} if settlement.value == record.value else {"value": settlement.value}),
        }
    return reply
