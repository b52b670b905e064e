"""A decision, and how to read one from what the ledger answers."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import asdict

from service.allocators.refusals import public
from service.core import calendar
from service.core.amounts import Amount, rounded, to_show
from service.core.errors import AllotmentError, Conflict, Invalid, quoted
from service.core.request import Request, earlier_of
from service.core.spec import Spec
from service.deciding.proposals import Proposal
from storage import layout
from storage.errors import Refused
from storage.layout import Failure, Reason
from storage.ledger import Committed

REASONS = {reason.value: reason.name.lower() for reason in Reason}
_CHOSEN = Reason.CHOSEN.value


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
    past: tuple[str, ...] | UnsetType = UNSET
    expires_at: datetime | UnsetType = UNSET
    overage: Mapping[str, Amount] | UnsetType = UNSET
    balances: dict[str, Any] | UnsetType = UNSET
    retry_after_seconds: float | UnsetType | None = UNSET
    least_value: float | UnsetType | None = UNSET
    explain: dict[str, Any] | UnsetType = UNSET

    def fields(self) -> dict[str, Any]:
        """For a reply that adds fields of its own."""
        return {name: given for name, given in asdict(self).items() if given is not UNSET}


# What one request of a batch comes to.
Slot = Decision | AllotmentError


def unpack_decisions(proposal: Proposal, committed: Committed, spec: Spec, policy: int) -> list[Slot]:
    slots: list[Slot] = []
    period, preferred, any_rounded = committed.period, proposal.preferred, proposal.any_rounded
    held_for, expires_at = 0.0, datetime.min
    for request, first, packed in zip(
        proposal.requests, proposal.preferred_start, committed.decisions, strict=False
    ):
        if packed == _CHOSEN:
            option = preferred[first]
            use = _as_charged(option.use) if any_rounded else option.use
            decision = Decision(
                request.id or "", option.id, "chosen", option.value, use, (), period, policy, False
            )
            if request.hold_seconds:
                if request.hold_seconds != held_for:
                    held_for = request.hold_seconds
                    expires_at = calendar.as_datetime(committed.now + held_for, spec.timezone)
                decision.expires_at = expires_at
            slots.append(decision)
        elif not isinstance(packed, int):
            slots.append(_from_record(proposal, len(slots), spec, *packed))
        elif packed > 0:
            slots.append(
                Decision(request.id or "", None, REASONS[packed], 0.0, {}, (), period, policy, False)
            )
        else:
            slots.append(_error(packed, request, committed, spec))
    return slots


def _as_charged(use: Mapping[str, Amount]) -> dict[str, Decimal]:
    return {name: rounded(amount) for name, amount in use.items()}


def _from_record(proposal: Proposal, index: int, spec: Spec, period: int, packed: bytes) -> Decision:
    record = layout.read_record(packed)
    # With our own nonce, the record was made by an earlier attempt of this very call.
    return recorded(
        proposal.packed.ids[index], period, record, spec, replayed=record.nonce != proposal.nonces[index]
    )


def recorded(id: str, period: int, record: layout.Record, spec: Spec, *, replayed: bool) -> Decision:
    blocked_by = _names(record.blocked_by, spec)
    use, reason = named(record.use, spec), REASONS[record.reason]
    made = Decision(id, record.option, reason, record.value, use, blocked_by, period, record.policy, replayed)
    if record.release_nonce is not None:
        made.released = True
    if record.past:
        made.past = _names(record.past, spec)
    if record.expires_at:
        made.expires_at = calendar.as_datetime(record.expires_at, spec.timezone)
    if record.overage is not None:
        made.overage = named(record.overage, spec)
    return made


def _names(accounts: tuple[layout.Account, ...], spec: Spec) -> tuple[str, ...]:
    return tuple([each if isinstance(each, str) else spec.names[each] for each in accounts])


def named(charge: layout.Charge, spec: Spec) -> dict[str, Amount]:
    names = spec.names
    return {
        each if isinstance(each, str) else names[each]: to_show(amount) for each, amount in charge.items()
    }


def id_conflict(id: str) -> Conflict:
    return Conflict(
        f"id: {quoted(id)} was used with another body in this period; use a new id", "id_conflict"
    )


def _error(code: int, request: Request, committed: Committed, spec: Spec) -> AllotmentError:
    current, earlier = f"the current one is {committed.period}", quoted(earlier_of(request) or "")
    field = "replaces" if request.amends is None else "amends"
    if code == Failure.PERIOD_NOT_STARTED:
        return Conflict(f"period: {request.period} has not started; {current}", "period_not_started")
    if code == Failure.PERIOD_CLOSED:
        return Conflict(f"period: {request.period} has ended; {current}", "period_closed")
    if code == Failure.REPLACES_UNKNOWN:
        detail = f"no decision has the id {earlier}; it was never made, or its period or retention has ended"
        return Invalid(f"{field}: {detail}", "unknown_decision")
    if code == Failure.REPLACES_RELEASED:
        return Invalid(
            f"{field}: {earlier} was released or replaced already, or has expired", "already_released"
        )
    if code == Failure.TOO_FAR_AHEAD:
        now = calendar.as_datetime(committed.now, spec.timezone).isoformat(timespec="seconds")
        detail = f"is over three years past the allocator's clock, {now}; if that is meant, PATCH `now` first"
        return Invalid(f"time: {detail}", "absurd_time")
    return (
        id_conflict(request.id or "") if code == Failure.ID_CONFLICT else public(Refused("too_many_members"))
    )
