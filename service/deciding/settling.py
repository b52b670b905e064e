"""The queues of settlements and releases."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import islice

import msgspec

from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.references import references_of
from service.allocators.refusals import public
from service.core.accounts import Accounts
from service.core.amounts import BILLION, Amount, rounded, to_billionths, to_show
from service.core.errors import AllotmentError, Conflict
from service.core.request import Outcome, Release, Settlement, check_named_count, unknown_resource
from service.core.spec import Spec
from service.deciding.calls import Call, Share, gathered, hand_out, scripts
from service.deciding.decide import Unsuited
from service.deciding.decisions import named
from service.deciding.keeping import Keeping
from service.deciding.queue import Queues
from service.refits.kept import pack_outcome
from storage import layout, ledger
from storage.errors import Refused, Stale
from storage.learning import Pulse
from storage.ledger import Ended, Found


class Released(msgspec.Struct, gc=False):
    id: str
    period: int
    use: Mapping[str, Amount]
    replayed: bool


class Settled(Released, gc=False):
    value: float
    estimate: Mapping[str, Amount]
    overage: Mapping[str, Amount]


Slot = Released | AllotmentError
Calls = list[Call[Release, Slot]]


class Settler(Queues[Release, Slot]):
    def __init__(self, catalogue: Catalogue, most_queued: int, keeping: Keeping, most_members: int) -> None:
        super().__init__(catalogue, most_queued)
        self._keeping = keeping
        self._most_members = most_members

    async def end(self, name: str, asked: list[Release], size_bytes: int) -> list[Slot]:
        """Settles or releases in order. Each fails or succeeds by itself."""
        if not asked:
            await self._catalogue.fresh(name)
            return []
        return await self.submit(name, asked, size_bytes)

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
            rows = [row for row in packed if type(row) is bytes]
            if len(rows) < len(packed) and not is_fresh:
                raise Unsuited
            ids = [each.id for each, row in zip(asked, packed, strict=True) if type(row) is bytes]
            callers = _callers(shares, packed) if spec.journal_entries else b""
            replies, pulse = await ledger.end(
                self._catalogue.redis, allocator.revision, ids, rows, self._most_members, callers
            )
            found, slots = iter(replies), list[Slot]()
            for each, nonce, row in zip(asked, nonces, packed, strict=True):
                if not isinstance(row, bytes):
                    slots.append(row)
                elif (reply := next(found, None)) is None:
                    break  # the next script takes the rest
                else:
                    slots.append(_slot(each, nonce, reply, spec))
            hand_out(shares, slots)
            if pulse:
                allocator.pulse = Pulse.unpack(pulse)
                self._keeping.notice(allocator)


def _callers(shares: list[Share[Release, Slot]], packed: list[bytes | AllotmentError]) -> bytes:
    """What could not be packed is not sent, and so is not counted."""
    is_sent = (type(row) is bytes for row in packed)
    return layout.pack_callers((call.key_name, sum(islice(is_sent, count))) for call, count in shares)


def _parts_of(asked: Release) -> int:
    return 1 + len(asked.use or ()) if isinstance(asked, Settlement) else 1


def _packed(asked: Release, nonce: int, spec: Spec) -> bytes | AllotmentError:
    """A settlement's amounts are rounded in place, as its reply must show them."""
    if not isinstance(asked, Settlement):
        return ledger.pack_release(nonce, asked.period)
    use, accounts = None, Accounts(spec) if spec.named else None
    if asked.use is not None:
        rows, numbers = [], spec.index if accounts is None else accounts
        try:
            check_named_count(asked.use, spec, "use")
            for name, amount in asked.use.items():
                billionths = to_billionths(amount)
                rows.append(layout.USE.pack(numbers[name], billionths % BILLION, billionths // BILLION))
                asked.use[name] = to_show(billionths)
        except KeyError:
            return unknown_resource(name, spec).at("use")
        except AllotmentError as error:
            return error
        use = b"".join(rows)
    outcome = pack_outcome(Outcome(asked.value, asked.use)) if spec.learn else b""
    references = references_of(accounts) if accounts else b""
    return ledger.pack_settlement(nonce, asked.period, asked.force, asked.value, use, references, outcome)


def _slot(asked: Release, nonce: int, found: Ended | Found | Refused, spec: Spec) -> Slot:
    if not isinstance(found, Ended):
        return public(found) if isinstance(found, Refused) else _from_records(asked, nonce, found, spec)
    before = named(found.use, spec)
    if not isinstance(asked, Settlement):
        return Released(asked.id, found.period, before, False)
    use = before if asked.use is None else asked.use
    value = found.value if asked.value is None else asked.value
    return Settled(asked.id, found.period, use, False, value, before, {})


def _from_records(asked: Release, nonce: int, found: Found, spec: Spec) -> Slot:
    record, settlement = found.record, found.record.settlement
    if not isinstance(asked, Settlement):
        return Released(
            asked.id, found.period, named((settlement or record).use, spec), record.release_nonce != nonce
        )

    assert settlement is not None
    estimate = named(record.use, spec)
    use = named(settlement.use, spec)
    value = settlement.value
    if replayed := settlement.nonce != nonce:
        if _positive(use) != _positive(estimate if asked.use is None else asked.use):
            return Conflict("use: the decision was settled already, with another use", "already_settled")
        if value != (record.value if asked.value is None else asked.value):
            return Conflict("value: the decision was settled already, with another value", "already_settled")
    return Settled(asked.id, found.period, use, replayed, value, estimate, named(settlement.overage, spec))


def _positive(use: Mapping[str, Amount]) -> dict[str, Decimal]:
    return {name: rounded(amount) for name, amount in use.items() if amount}
