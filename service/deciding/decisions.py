"""A decision, and how to read one from what the ledger answers."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import UNSET, UnsetType

from service.core.amounts import Amount, from_billionths, rounded
from service.core.errors import AllotmentError, Conflict, quoted
from service.core.spec import Spec
from service.deciding.proposals import Offer, fingerprint
from storage import layout
from storage.ledger import Outcome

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
    explain: dict[str, Any] | UnsetType = UNSET


Verdict = Decision | AllotmentError


def verdicts_on(offer: Offer, outcomes: list[Outcome], spec: Spec, period: int, policy: int) -> list[Verdict]:
    verdicts: list[Verdict] = []
    for index, (id, outcome) in enumerate(zip(offer.proposal.ids, outcomes, strict=True)):
        if outcome == layout.CHOSEN:
            option = offer.preferred[offer.preferred_start[index]]
            use = (
                {name: rounded(asked) for name, asked in option.use.items()}
                if offer.any_rounded
                else option.use
            )
            verdicts.append(Decision(id, option.id, "chosen", option.value, use, (), period, policy, False))
        elif not isinstance(outcome, int):
            verdicts.append(_from_record(offer, index, spec, *outcome))
        elif outcome in REASONS:
            verdicts.append(Decision(id, None, REASONS[outcome], 0.0, {}, (), period, policy, False))
        else:
            verdicts.append(_wrong_period(offer.requests[index].period, period))
    return verdicts


def _from_record(offer: Offer, index: int, spec: Spec, period: int, packed: bytes) -> Verdict:
    id, record = offer.proposal.ids[index], layout.read_record(packed)
    replayed = record.nonce != offer.nonces[index]
    if replayed and record.fingerprint != fingerprint(offer.requests[index]):
        return id_conflict(id)
    return recorded(id, period, record, spec, replayed=replayed)


def recorded(id: str, period: int, record: layout.Record, spec: Spec, *, replayed: bool) -> Decision:
    blocked_by = tuple(spec.names[resource] for resource in record.blocked_by)
    use = named(record.use, spec)
    reason = REASONS[record.reason]
    return Decision(id, record.option, reason, record.value, use, blocked_by, period, record.policy, replayed)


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
