"""Credits: add to what a resource or a member may use, once for each id."""

from decimal import Decimal
from typing import Any

from xxhash import xxh3_64_intdigest

from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.notes import note
from service.allocators.references import references_of
from service.core.accounts import Accounts
from service.core.amounts import from_billionths, to_billionths
from service.core.errors import Conflict, quoted
from service.core.request import unknown_resource
from service.deciding.details import balance_of
from storage import ledger


async def credit(
    catalogue: Catalogue,
    name: str,
    id: str,
    resource: str,
    amount: float | Decimal,
    nonce: int,
    most_members: int,
) -> dict[str, Any]:
    billionths = to_billionths(amount) if amount >= 0 else -to_billionths(-amount)
    fingerprint = xxh3_64_intdigest(f"{billionths} {resource}".encode())
    told = note(resource=resource, amount=from_billionths(billionths))

    async def add(allocator: Allocator) -> dict[str, Any]:
        spec = allocator.spec
        if not spec.allows(resource):
            raise unknown_resource(resource, spec).at("resource")
        accounts = Accounts(spec)
        asked = ledger.Credit(
            id, fingerprint, nonce, accounts[resource], billionths, references_of(accounts), told
        )
        first_fingerprint, first_nonce, detail = await ledger.credit(
            catalogue.redis, allocator.revision, asked, most_members
        )
        if first_fingerprint != fingerprint:
            advice = "was used for another credit, which still counts; use a new id"
            raise Conflict(f"id: {quoted(id)} {advice}", "id_conflict")
        made = {"id": id, "resource": resource, "amount": from_billionths(billionths)}
        return (
            made | {"replayed": first_nonce != nonce} | balance_of(spec, resource, detail, detail.accounts[0])
        )

    return await catalogue.retrying(name, add)
