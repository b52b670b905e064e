"""The queues of settlements and releases."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

import msgspec

from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.references import numbered, references_of
from service.allocators.refusals import public
from service.core.accounts import Accounts
from service.core.amounts import Amount, rounded
from service.core.errors import AllotmentError, Conflict
from service.core.request import Outcome, Release, Settlement, check_use
from service.core.spec import Spec
from service.deciding.calls import Call, gathered, hand_out, scripts
from service.deciding.decide import Unsuited
from service.deciding.decisions import named
from service.deciding.keeping import Keeping
from service.deciding.queue import Queues
from service.forecast.kept import pack_outcome
from storage import ledger
from storage.errors import Refused, Stale
from storage.learning import Pulse
from storage.ledger import Ending, Found


class Released(msgspec.Struct, gc=False):
    id: str
    period: int
    use: Mapping[str, Decimal]
    replayed: bool


class Settled(Released, gc=False):
    value: float
    estimate: Mapping[str, Decimal]
    overage: Mapping[str, Decimal]


Slot = Released | AllotmentError
Calls = list[Call[Release, Slot]]


class Settler(Queues[Release, Slot]):
    def __init__(self, catalogue: Catalogue, most_queued: int, keeping: Keeping) -> None:
        super().__init__(catalogue, most_queued)
        self._keeping = keeping

    async def end(self, name: str, asked: list[Release], size_bytes: int) -> list[Slot]:
        """Settles or releases in order. Each fails or succeeds by itself."""
        if not asked:
            await self._catalogue.fresh(name)
            return []
        return await self._submit(name, asked, size_bytes)

    async def _serve(self, name: str, calls: Calls) -> None:
        """The first attempt trusts the cached allocator. Only a fresh copy may refuse a resource."""
        calls = self._not_overdue(calls)
        with suppress(Stale, Unsuited):
            return await self._apply(await self._catalogue.cached(name), calls, is_fresh=False)
        return await self._catalogue.retrying(
            name, lambda allocator: self._apply(allocator, calls, is_fresh=True)
        )

    async def _apply(self, allocator: Allocator, calls: Calls, *, is_fresh: bool) -> None:
        spec = allocator.spec
        for shares in scripts(calls, _parts_of):
            asked, nonces = gathered(shares)
            packed = [_packed(each, nonce, spec) for each, nonce in zip(asked, nonces, strict=True)]
            endings = [each for each in packed if isinstance(each, Ending)]
            if len(endings) < len(packed) and not is_fresh:
                raise Unsuited
            replies, pulse = await ledger.end(self._catalogue.redis, allocator.revision, endings)
            found = iter(replies)
            slots = [
                _slot(each, nonce, next(found), spec) if isinstance(ending, Ending) else ending
                for each, nonce, ending in zip(asked, nonces, packed, strict=True)
            ]
            hand_out(shares, slots)
            if pulse:
                allocator.pulse = Pulse.unpack(pulse)
                self._keeping.notice(allocator)


def _parts_of(asked: Release) -> int:
    return 1 + len(asked.use or ()) if isinstance(asked, Settlement) else 1


def _packed(asked: Release, nonce: int, spec: Spec) -> Ending | AllotmentError:
    if not isinstance(asked, Settlement):
        return Ending.release(asked.id, asked.period, nonce)
    accounts = Accounts(spec)
    try:
        check_use(asked.use or (), spec, "use")
    except AllotmentError as error:
        return error
    use = None if asked.use is None else numbered(asked.use, accounts)
    outcome = pack_outcome(Outcome(asked.value, asked.use)) if spec.learn else b""
    return Ending.settlement(
        asked.id, asked.period, nonce, asked.value, use, references_of(accounts), outcome
    )


def _slot(asked: Release, nonce: int, found: Found | Refused, spec: Spec) -> Slot:
    if isinstance(found, Refused):
        return public(found)
    record, settlement = found.record, found.settlement
    if not isinstance(asked, Settlement):
        charged = settlement or record
        return Released(
            asked.id, found.period, named(charged.use, charged.names, spec), found.release_nonce != nonce
        )

    assert settlement is not None
    estimate = named(record.use, record.names, spec)
    use = named(settlement.use, settlement.names, spec)
    value = record.value if settlement.value is None else settlement.value
    if replayed := settlement.nonce != nonce:
        if _positive(use) != _positive(estimate if asked.use is None else asked.use):
            return Conflict("use: the decision was settled already, with another use", "already_settled")
        if value != (record.value if asked.value is None else asked.value):
            return Conflict("value: the decision was settled already, with another value", "already_settled")
    return Settled(
        asked.id,
        found.period,
        use,
        replayed,
        value,
        estimate,
        named(settlement.overage, settlement.names, spec),
    )


def _positive(use: Mapping[str, Amount]) -> dict[str, Decimal]:
    return {name: rounded(amount) for name, amount in use.items() if amount}
