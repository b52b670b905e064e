"""What a request gets when the service cannot decide it, if the caller would sooner not have an error."""

import logging
from collections.abc import Iterable
from typing import Literal, TypeGuard

import msgspec

from .replies import OUTAGE, Admission, Amounts, ApiError, Decision

OnOutage = Literal["raise", "allow", "refuse"]

logger = logging.getLogger("allotment_client")


class _Option(msgspec.Struct):
    id: str | int
    value: float = 0.0
    use: Amounts = {}


class _Request(msgspec.Struct):
    options: list[_Option]


def is_outage(error: object) -> TypeGuard[ApiError]:
    """A 4xx is the caller's mistake, such as a wrong key, and must never let a call through."""
    return isinstance(error, ApiError) and (error.status is None or error.status >= 500)


def decision(id: str, body: bytes, error: ApiError, allows: bool) -> Decision:
    """One that is let through takes its option of highest value. Raises `error` if it is no request."""
    try:
        options = msgspec.json.decode(body, type=_Request).options
    except msgspec.DecodeError:
        raise error from None
    if not (allows and options):
        return Decision(id, None, OUTAGE, 0.0, {}, [], 0, 0, False)
    best = max(options, key=lambda option: option.value)
    return Decision(id, str(best.id), OUTAGE, best.value, best.use, [], 0, 0, False)


def slots(
    sent: Iterable[tuple[str, bytes]], answered: list[Decision | ApiError] | ApiError, allows: bool
) -> list[Decision | ApiError]:
    """What the service did decide stands."""
    filled: list[Decision | ApiError] = []
    for place, (id, body) in enumerate(sent):
        slot = answered if isinstance(answered, ApiError) else answered[place]
        try:
            filled.append(decision(id, body, slot, allows) if is_outage(slot) else slot)
        except ApiError as error:
            filled.append(ApiError(error.code, error.detail, error.status, (id,)))
    return filled


def admission(error: ApiError, allows: bool) -> Admission:
    return Admission(allows, "", OUTAGE)
