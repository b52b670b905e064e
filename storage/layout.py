"""The bytes of the ledger, which the Lua scripts read and write too. All numbers are little-endian.

An amount is whole units and billionths. An account is one resource's balance in one span. A resource that
resets with the period has a numbered one, by its index in the spec. A reference gives a number to any other.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BILLION = 10**9
# Far above any total, and finite, so that Lua's arithmetic needs no special case.
NO_LIMIT = 1e300

# The tables that `commit.lua` takes. Ranges index the next table, from the first to one past the last.
REQUEST_ROW = np.dtype(
    [("fingerprint", "<u8"), ("nonce", "<u8"), ("period", "<f8"), ("first", "<u4"), ("last", "<u4")]
)
OPTION_ROW = np.dtype(
    [("value", "<f8"), ("id_bytes", "<u4"), ("id_start", "<u4"), ("first", "<u4"), ("last", "<u4")]
)
USE_ROW = np.dtype([("resource", "<u4"), ("billionths", "<u4"), ("units", "<f8")])
# The same rows, one at a time.
REQUEST, OPTION, USE = struct.Struct("<QQdII"), struct.Struct("<dIIII"), struct.Struct("<IId")

CHOSEN, FALLBACK, PRICED_OUT, EXHAUSTED, STOPPED = range(1, 6)
PERIOD_CLOSED, PERIOD_NOT_STARTED, REPLACES_UNKNOWN, REPLACES_RELEASED = -1, -2, -3, -4
TOO_FAR_AHEAD, FAMILY_FULL = -5, -6
# What resets a resource or ends a period, in the order of `_calendar.lua`.
CALENDARS = ("period", "never", "minute", "hour", "day", "week", "month", "year")
_KINDS = {calendar: kind for kind, calendar in enumerate(CALENDARS)}

COUNTERS = struct.Struct("<10d")
_DECISION = struct.Struct("<QQdIBI")  # fingerprint, nonce, time, policy, reason, how many blocked it
_CHOICE = struct.Struct("<dI")  # value, bytes of its id; then the id and the uses
_NONCE = struct.Struct("<Q")
_HAS_ANNEX, _SETTLEMENT_HAS_ANNEX = 128, b"\xff" * 4
_ANNEX = struct.Struct("<4d")  # tick, expiry, rank and place; then sized references and overage
_SETTLEMENT_ANNEX = struct.Struct("<4sd")  # its mark and value; then references, after their size
_SIZE = struct.Struct("<I")
_REFERENCE = struct.Struct("<IIIBdI")  # number, resource, family plus 1, calendar, lapse, bytes of its name
_TIMING, _SPAN = struct.Struct("<BBBdBdd"), struct.Struct("<Bdd")
_OFFSET = np.dtype([("since", "<f8"), ("seconds", "<i4")])

Uses = Mapping[int, int]  # an account's number to billionths
Names = Mapping[int, str]  # of the named accounts among some numbers


class Counters(NamedTuple):
    chosen: float
    fallback: float
    priced_out: float
    exhausted: float
    stopped: float
    value: float
    has_stopped: float
    released: float
    released_value: float
    progress: float  # the latest that a request has stated, or 0

    @property
    def accepted(self) -> int:
        return int(self.chosen + self.fallback)

    @property
    def requests(self) -> int:
        return int(sum(self[:STOPPED]))


class Record(NamedTuple):
    fingerprint: int  # of the request's body
    nonce: int  # of the call that made it, which tells that call's own resend from a caller's repeat
    policy: int
    reason: int
    blocked_by: tuple[int, ...]
    option: str | None
    value: float
    use: Uses
    names: Names
    expires_at: float | None
    overage: Uses | None  # if it was forced


class Settlement(NamedTuple):
    nonce: int
    use: Uses
    overage: Uses
    names: Names
    value: float | None  # None if it is the decision's


def read_counters(packed: bytes) -> Counters:
    return Counters(*COUNTERS.unpack_from(packed))


def read_record(packed: bytes) -> Record:
    fingerprint, nonce, _, policy, reason, blocked = _DECISION.unpack_from(packed)
    blocked_by = struct.unpack_from(f"<{blocked}I", packed, _DECISION.size) if blocked else ()
    at = _DECISION.size + 4 * blocked
    names: Names = {}
    expires_at = overage = None
    if reason >= _HAS_ANNEX:
        reason -= _HAS_ANNEX
        expires_at = _ANNEX.unpack_from(packed, at)[1] or None
        references, at = _sized(packed, at + _ANNEX.size)
        excesses, at = _sized(packed, at)
        names = read_names(references)
        overage = _overage(excesses) if excesses else None
    if reason > FALLBACK:
        return Record(fingerprint, nonce, policy, reason, blocked_by, None, 0.0, {}, names, None, None)
    value, id_bytes = _CHOICE.unpack_from(packed, at)
    at += _CHOICE.size
    option, use = packed[at : at + id_bytes].decode(), read_uses(packed[at + id_bytes :])
    return Record(
        fingerprint, nonce, policy, reason, blocked_by, option, value, use, names, expires_at, overage
    )


def read_settlement(packed: bytes) -> Settlement:
    """After the nonce and any annex come the actual use, and the excess over each limit before and after."""
    at = _NONCE.size
    names: Names = {}
    value = None
    if packed.startswith(_SETTLEMENT_HAS_ANNEX, at):
        value = _SETTLEMENT_ANNEX.unpack_from(packed, at)[1]
        references, at = _sized(packed, at + _SETTLEMENT_ANNEX.size)
        names = read_names(references)
    excesses_at = at + (len(packed) - at) // 3
    use = read_uses(packed[at:excesses_at])
    return Settlement(read_nonce(packed), use, _overage(packed[excesses_at:]), names, value)


def _overage(excesses: bytes) -> Uses:
    before, after = excesses[: len(excesses) // 2], excesses[len(excesses) // 2 :]
    if before == after:
        return {}
    earlier = read_uses(before)
    return {
        number: now - earlier[number] for number, now in read_uses(after).items() if now > earlier[number]
    }


def _sized(packed: bytes, at: int) -> tuple[bytes, int]:
    """The bytes that follow their own size, and where they end."""
    end = at + _SIZE.size + _SIZE.unpack_from(packed, at)[0]
    return packed[at + _SIZE.size : end], end


def pack_reference(
    number: int, resource: int, family: int | None, resets: str, name: str, lapses_at: float = math.inf
) -> bytes:
    """`resource` has the account's limit. A family's own account, which sums its members, has no name."""
    text = name.encode()
    of_family = 0 if family is None else family + 1
    return _REFERENCE.pack(number, resource, of_family, _KINDS[resets], lapses_at, len(text)) + text


def read_names(references: bytes) -> Names:
    names, at = {}, 0
    while at < len(references):
        number, *_, size = _REFERENCE.unpack_from(references, at)
        at += _REFERENCE.size + size
        names[number] = references[at - size : at].decode()
    return names


def pack_timing(by_requests: bool, every: str | None, has_season: bool, now: float, resets: bytes) -> bytes:
    """What `_time.lua` starts from: a clock that has not been set."""
    timing = _TIMING.pack(by_requests, CALENDARS.index(every or "period"), has_season, now, False, 1, 0)
    return timing + b"".join(_SPAN.pack(kind, 0, 0) for kind in resets)


def pack_calendars(resets: Iterable[str]) -> bytes:
    return bytes(sorted({CALENDARS.index(each) for each in resets if each not in ("period", "never")}))


def pack_zone(since: NDArray[Any], seconds: NDArray[Any]) -> bytes:
    rows = np.empty(len(since), _OFFSET)
    rows["since"], rows["seconds"] = since, seconds
    return rows.tobytes()


def read_nonce(packed: bytes) -> int:
    return int(_NONCE.unpack_from(packed)[0])


def read_uses(packed: bytes) -> Uses:
    return {resource: int(units) * BILLION + part for resource, part, units in USE.iter_unpack(packed)}


def pack_uses(uses: Uses) -> bytes:
    rows = sorted(uses.items())
    return b"".join(USE.pack(resource, amount % BILLION, amount // BILLION) for resource, amount in rows)


def pack_limits(billionths: Iterable[int | None]) -> bytes:
    limbs = [(NO_LIMIT, 0) if limit is None else divmod(limit, BILLION) for limit in billionths]
    return np.array(limbs, "<f8").tobytes()
