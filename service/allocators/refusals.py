"""Storage's refusals and failures, in the words that users see."""

from service.core.errors import AllotmentError, Conflict, Invalid, NotFound, TooLarge, Unavailable
from storage.errors import Refused, StorageError

EXPECTED = (AllotmentError, Refused, StorageError)

_REFUSALS: dict[str, tuple[type[AllotmentError], str, str]] = {
    "unknown_allocator": (NotFound, "unknown_allocator", "no allocator has this name; create it first"),
    "unknown_decision": (
        NotFound,
        "unknown_decision",
        "no decision has this id; it was never made, or its period or retention has ended",
    ),
    "unknown_quote": (NotFound, "unknown_quote", "no quote has this id; ask for one with POST /quotes"),
    "unknown_survey": (NotFound, "unknown_survey", "no survey has this id; a newer one may have replaced it"),
    "unknown_training": (NotFound, "unknown_training", "no recent training has this id"),
    "period_closed": (Conflict, "period_closed", "period: only the current one and the one before are kept"),
    "already_released": (
        Conflict,
        "already_released",
        "the decision was released, replaced or has expired, so it cannot be settled",
    ),
    "nothing_to_settle": (Conflict, "nothing_to_settle", "the request was refused, so nothing was charged"),
    "too_many_members": (
        TooLarge,
        "too_many_members",
        "use: a new member would take its family past the limit of members in use",
    ),
    "clock_is_right": (
        Invalid,
        "invalid",
        "now: only an allocator with clock 'requests' has a time of its own to set",
    ),
    "miscounted": (Unavailable, "storage_damaged", "a negative balance is being recounted; try again"),
    "superseded": (Conflict, "training_superseded", "a training that began later has replaced this one"),
    "stale": (Unavailable, "allocator_changing", "the allocator keeps changing; try again"),
    "upload_lost": (Unavailable, "training_interrupted", "Redis lost part of the new policy; train again"),
    "damaged": (
        Unavailable,
        "storage_damaged",
        "some of this allocator's keys are gone from Redis, so its balances are unknown; "
        "restore a backup, or DELETE it and create it again",
    ),
    "policy_damaged": (
        Unavailable,
        "storage_damaged",
        "the stored policy is missing or corrupt; the ledger is whole, so POST the samples to /train again",
    ),
    "newer_format": (
        Unavailable,
        "newer_format",
        "this allocator was stored by a newer release of Allotment and was left untouched; upgrade",
    ),
}


def public(error: BaseException) -> AllotmentError:
    if isinstance(error, AllotmentError):
        return error
    if isinstance(error, Refused):
        kind, code, detail = _REFUSALS[error.reason]
        return kind(detail, code)
    if isinstance(error, StorageError):
        return Unavailable(f"{error.detail}; repeat the call with the same id", "storage_unavailable")
    return AllotmentError("the service failed unexpectedly; its log has the cause")
