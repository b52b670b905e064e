"""What can happen to a decision afterwards: it is read, settled or released."""

from collections.abc import Mapping
from typing import Any

from service.allocators.catalogue import Allocator, Catalogue
from service.core.amounts import Amount, to_billionths
from service.core.errors import Conflict
from service.core.request import unknown_resource
from service.core.spec import Spec
from service.deciding.decisions import named, recorded
from storage import layout, ledger


async def read_decision(catalogue: Catalogue, name: str, id: str, period: int | None) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        spec = allocator.spec
        found = await ledger.find(catalogue.redis, allocator.revision, period, id)
        released = found.release_nonce is not None
        reply = recorded(id, found.period, found.record, spec, replayed=False, released=released).fields()
        if found.settlement:
            settlement = found.settlement
            reply["settlement"] = {
                "use": named(settlement.use, spec),
                "overage": named(settlement.overage, spec),
            }
        return reply

    return await catalogue.retrying(name, read)


async def settle(
    catalogue: Catalogue, name: str, id: str, period: int | None, use: Mapping[str, Amount], nonce: int
) -> dict[str, Any]:
    async def apply(allocator: Allocator) -> dict[str, Any]:
        spec = allocator.spec
        actual = indexed(use, spec)
        found = await ledger.settle(catalogue.redis, allocator.revision, period, id, nonce, actual)
        assert found.settlement is not None
        if _positive(found.settlement.use) != _positive(actual):
            raise Conflict("use: the decision was settled already, with another use", "already_settled")
        return {
            "id": id,
            "period": found.period,
            "estimate": named(found.record.use, spec),
            "use": named(found.settlement.use, spec),
            "overage": named(found.settlement.overage, spec),
            "replayed": found.settlement.nonce != nonce,
        }

    return await catalogue.retrying(name, apply)


async def release(catalogue: Catalogue, name: str, id: str, period: int | None, nonce: int) -> dict[str, Any]:
    async def apply(allocator: Allocator) -> dict[str, Any]:
        found = await ledger.release(catalogue.redis, allocator.revision, period, id, nonce)
        use = named((found.settlement or found.record).use, allocator.spec)
        return {"id": id, "period": found.period, "use": use, "replayed": found.release_nonce != nonce}

    return await catalogue.retrying(name, apply)


def indexed(use: Mapping[str, Amount], spec: Spec) -> layout.Uses:
    for name in use:
        if name not in spec.index:
            raise unknown_resource(name, spec).at("use")
    return {spec.index[name]: to_billionths(amount) for name, amount in use.items()}


def _positive(uses: layout.Uses) -> layout.Uses:
    return {resource: amount for resource, amount in uses.items() if amount}
