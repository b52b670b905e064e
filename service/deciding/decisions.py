"""A decision, and how to read one from what the ledger answers."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import asdict

from service.core.amounts import Amount, from_billionths, rounded
from service.core.errors import AllotmentError, Conflict, quoted
from service.core.spec import Spec
from service.deciding.proposals import Proposal, fingerprint
from storage import layout
from storage.ledger import PackedDecision

REASONS = {
    layout.CHOSEN: "chosen",
    layout.FALLBACK: "fallback",
    layout.PRICED_OUT: "priced_out",
    layout.EXHAUSTED: "exhausted",
    layout.STOPPED: "stopped",
}


class Decision(msgspec.Struct, gc=False):
    id: str
    option: str | None
    reason: str
    value: float
    use: Mapping[str, Amount]
    blocked_by: tuple[str, ...]
    period: int
    policy: int
    replayed: bool
    released: Literal[True] | UnsetType = UNSET
    explain: dict[str, Any] | UnsetType = UNSET

    def fields(self) -> dict[str, Any]:
        """For a reply that adds fields of its own."""
        return {name: given for name, given in asdict(self).items() if given is not UNSET}


# What one request of a batch comes to.
Slot = Decision | AllotmentError


def unpack_decisions(
    proposal: Proposal, decisions: list[PackedDecision], spec: Spec, period: int, policy: int
) -> list[Slot]:
    slots: list[Slot] = []
    for index, (id, packed) in enumerate(zip(proposal.packed.ids, decisions, strict=True)):
        if packed == layout.CHOSEN:
            option = proposal.preferred[proposal.preferred_start[index]]
            use = _as_charged(option.use) if proposal.any_rounded else option.use
            slots.append(Decision(id, option.id, "chosen", option.value, use, (), period, policy, False))
        elif not isinstance(packed, int):
            slots.append(_from_record(proposal, index, spec, *packed))
        elif packed in REASONS:
            slots.append(Decision(id, None, REASONS[packed], 0.0, {}, (), period, policy, False))
        else:
            slots.append(_wrong_period(proposal.requests[index].period, period))
    return slots


def _as_charged(use: Mapping[str, Amount]) -> dict[str, Decimal]:
    return {name: rounded(amount) for name, amount in use.items()}


def _from_record(
    proposal: Proposal, index: int, spec: Spec, period: int, packed: bytes, released: int = 0
) -> Slot:
    id = proposal.packed.ids[index]
    record = layout.read_record(packed)
    # With our own nonce, the record was made by an earlier attempt of this very call.
    replayed = record.nonce != proposal.nonces[index]
    if replayed and record.fingerprint != fingerprint(proposal.requests[index]):
        return id_conflict(id)
    return recorded(id, period, record, spec, replayed=replayed, released=bool(released))


def recorded(
    id: str, period: int, record: layout.Record, spec: Spec, *, replayed: bool, released: bool
) -> Decision:
    blocked_by = tuple(spec.names[resource] for resource in record.blocked_by)
    use = named(record.use, spec)
    reason = REASONS[record.reason]
    made = Decision(id, record.option, reason, record.value, use, blocked_by, period, record.policy, replayed)
    made.released = released or UNSET
    return made


def named(uses: layout.Uses, spec: Spec) -> dict[str, Decimal]:
    return {spec.names[resource]: from_billionths(amount) for resource, amount in uses.items()}


def id_conflict(id: str) -> Conflict:
    return Conflict(
        f"id: {quoted(id)} was used with another body in this period; use a new id", "id_conflict"
    )


def _wrong_period(asked: int | None, current: int) -> Conflict:
    if asked is not None and asked > current:
        return Conflict(
            f"period: {asked} has not started; the current one is {current}", "period_not_started"
        )
    return Conflict(f"period: {asked} has ended; the current one is {current}", "period_closed")
