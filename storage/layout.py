"""The bytes of the ledger, which the Lua scripts read and write too. All numbers are little-endian.

An amount is whole units and billionths. An account is what one resource has used in one span. A resource that
resets with the period has a numbered one, by its index in the spec. A reference gives a number to any other.
A charge is a list of lines, each an account, a span and an amount, as `lua/_charges.lua` says. A decision's
record holds its charge, among other parts.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

BILLION = 10**9
# Far above any total, and finite, so that Lua's arithmetic needs no special case.
NO_LIMIT = 1e300

# What resets a resource, or ends a period. A calendar with a start of its own is that plus FROM_START.
Resets = IntEnum("Resets", "PERIOD NEVER MINUTE HOUR DAY WEEK MONTH YEAR ROLLING FROM_START", start=0)
Reason = IntEnum("Reason", "CHOSEN FALLBACK PRICED_OUT EXHAUSTED STOPPED")
Ending = IntEnum("Ending", "RELEASE CONFIRM SETTLE")
Event = IntEnum("Event", "DECISION REPLACEMENT AMENDMENT SETTLEMENT RELEASE EXPIRY CREDIT UPDATE")


class Failure(IntEnum):
    """What a commit answers in place of a reason."""

    PERIOD_CLOSED = -1
    PERIOD_NOT_STARTED = -2
    REPLACES_UNKNOWN = -3
    REPLACES_RELEASED = -4
    TOO_FAR_AHEAD = -5
    FAMILY_FULL = -6
    ID_CONFLICT = -7
    BEHIND = -8  # only within a script: holds that have expired must be released first


class Part(IntEnum):
    """Of a record. Each is this byte, a size and so many bytes."""

    CHOICE = 1  # the option's value, and its id
    CHARGE = 2
    BLOCKED = 3  # what did not fit, as a charge
    OVERAGE = 4  # of a forced sale, as a charge
    HOLD = 5  # when it expires
    KEPT = 6  # a kept request's rank, and its place in the period
    SETTLEMENT = 7  # its nonce, and the final value
    FINAL_CHARGE = 8  # unless it is the first one
    FINAL_OVERAGE = 9
    RELEASE = 10  # its nonce, or nothing where a late settlement has undone it
    PAST = 11  # those of the blocked that are dates gone by
    USAGE = 12  # where its usage lies, unless all in its own quarter hour


ENUMERATIONS = (Resets, Reason, Ending, Event, Failure, Part)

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

COUNTERS = struct.Struct("<10d")
_RECORD, _FORMAT_MARK = struct.Struct("<8xQ8xIB"), 64  # fingerprint, nonce, time, policy, reason and mark
_PART, _DOUBLE = struct.Struct("<BI"), struct.Struct("<d")
_SETTLEMENT = struct.Struct("<Qd")
_TAGGED = 2**31
MARK = b"\xff"  # with four more bytes, it ends the name of an account that is not on a plain calendar
_TAG, _NAMED_TAG = struct.Struct("<Id"), struct.Struct("<IdBI")  # resource, span; calendar, family plus 1
_REFERENCE = struct.Struct("<IIIBdI")  # number, resource, family plus 1, calendar, lapse, bytes of its name
_OFFSET = np.dtype([("since", "<f8"), ("seconds", "<i4")])
KINDS = {kind.name.lower(): kind.value for kind in Resets}

Account = int | str  # a numbered one's number, or a named one's name
Charge = Mapping[Account, int]  # billionths, over all spans
Outlook = list[tuple[float, int]]  # until when each amount counts against a max; 0 is the next reset


class Spanning(NamedTuple):
    """How a named account's spans are told apart."""

    kind: int  # of `Resets`
    number: float | None = None  # how long it rolls, or the local time that its calendar counts from
    mark: bytes = b""


class Note(NamedTuple):
    """For the journal, of a call that is no decision."""

    callers: bytes
    words: bytes  # a JSON object, with the event's own fields


class Detail(NamedTuple):
    now: float
    window: int  # the number of the period's window, if it has one
    accounts: list[Outlook]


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
        return int(sum(self[: Reason.STOPPED]))


class Settlement(NamedTuple):
    nonce: int
    value: float
    use: Charge
    overage: Charge


class Record(msgspec.Struct, gc=False):
    nonce: int  # of the call that made it, which tells that call's own resend from a caller's repeat
    policy: int
    reason: int
    option: str | None = None
    value: float = 0.0
    use: Charge = {}
    blocked_by: tuple[Account, ...] = ()
    past: tuple[Account, ...] = ()
    overage: Charge | None = None  # if it was forced
    expires_at: float | None = None
    settlement: Settlement | None = None
    release_nonce: int | None = None


def read_counters(packed: bytes) -> Counters:
    return Counters(*COUNTERS.unpack_from(packed))


def read_record(packed: bytes) -> Record:
    nonce, policy, reason = _RECORD.unpack_from(packed)
    record, at, parts = Record(nonce, policy, reason - _FORMAT_MARK), _RECORD.size, {}
    while at < len(packed):
        kind, size = _PART.unpack_from(packed, at)
        at += _PART.size + size
        parts[kind] = packed[at - size : at]
    if choice := parts.get(Part.CHOICE):
        record.value, record.option = _DOUBLE.unpack_from(choice)[0], choice[_DOUBLE.size :].decode()
        record.use = read_charge(parts[Part.CHARGE])
    if blocked := parts.get(Part.BLOCKED):
        record.blocked_by = tuple(read_charge(blocked))
        record.past = tuple(read_charge(parts.get(Part.PAST, b"")))
    if Part.OVERAGE in parts:
        record.overage = read_charge(parts[Part.OVERAGE])
    if hold := parts.get(Part.HOLD):
        record.expires_at = _DOUBLE.unpack(hold)[0]
    if settlement := parts.get(Part.SETTLEMENT):
        final = read_charge(parts[Part.FINAL_CHARGE]) if Part.FINAL_CHARGE in parts else record.use
        overage = read_charge(parts.get(Part.FINAL_OVERAGE, b""))
        record.settlement = Settlement(*_SETTLEMENT.unpack(settlement), final, overage)  # type: ignore[call-arg]
    if release := parts.get(Part.RELEASE):
        record.release_nonce = int.from_bytes(release, "little")
    return record


def read_charge(packed: bytes, at: int = 0) -> Charge:
    charge: dict[Account, int] = {}
    while at < len(packed):
        account, billionths, units = USE.unpack_from(packed, at)
        at += USE.size
        if account >= _TAGGED:
            tag = packed[at : at + account - _TAGGED]
            at += len(tag)
            account = (
                tag[_NAMED_TAG.size :].partition(MARK)[0].decode()
                if len(tag) > _TAG.size
                else _TAG.unpack(tag)[0]
            )
        charge[account] = charge.get(account, 0) + int(units) * BILLION + billionths
    return charge


def read_detail(packed: bytes) -> Detail:
    (now, window), at, accounts = struct.unpack_from("<dd", packed), 16, []
    while at < len(packed):
        end = at + 4 + 24 * int.from_bytes(packed[at : at + 4], "little")
        parts = struct.iter_unpack("<3d", packed[at + 4 : end])
        accounts.append([(until, int(units) * BILLION + int(part)) for until, units, part in parts])
        at = end
    return Detail(now, int(window), accounts)


def pack_line(
    billionths: int, resource: int, span: float, resets: str, family: int | None, name: str
) -> bytes:
    """Of a named account. A span of infinity stands for a calendar's present one."""
    tag = _NAMED_TAG.pack(resource, span, KINDS[resets], 0 if family is None else family + 1) + name.encode()
    return USE.pack(_TAGGED + len(tag), billionths % BILLION, billionths // BILLION) + tag


def pack_reference(
    number: int, resource: int, family: int | None, spanning: Spanning, name: str, lapses_at: float = math.inf
) -> bytes:
    """`resource` has the account's limit. A family's own account, which sums its members, has no name."""
    kind, its_number, mark = spanning
    text, of_family = name.encode() + mark, 0 if family is None else family + 1
    its_number = lapses_at if its_number is None else its_number
    return _REFERENCE.pack(number, resource, of_family, kind, its_number, len(text)) + text


def pack_clock(
    by_requests: bool, every: str | None, start: float | None, has_season: bool, now: float, calendars: bytes
) -> bytes:
    """What `_spans.lua` starts from: the first period, and a clock that has not been set."""
    spans = {kind: {"number": 0, "id": 0, "side": 0} for kind in calendars}
    first_period = {"number": -math.inf, "id": 1, "side": 1, "last": 0}
    return msgspec.msgpack.encode(
        {
            "by_requests": by_requests,
            "every": KINDS[every] if every else False,
            "start": False if start is None else start,  # the local time that `every` counts from
            "has_season": has_season,
            "now": now,
            "is_set": False,
            "shift": 1,  # a period's number less its window's
            "last_id": 0,  # of any calendar's span
            "generation": 0,
            "forgotten_until": -1,  # the latest lapse of a member that has been dropped
            "spans": {Resets.PERIOD.value: first_period, **spans},
        }
    )


def pack_calendars(resets: Iterable[str]) -> bytes:
    return bytes(sorted({KINDS[each] for each in resets if each not in ("period", "never")}))


def pack_callers(callers: Iterable[tuple[str, int]]) -> bytes:
    """The name of each call's key, with how many of a script's items are that call's."""
    named = [(name.encode(), count) for name, count in callers]
    return b"".join([struct.pack("<II", count, len(name)) + name for name, count in named])


def pack_offsets(since: NDArray[Any], seconds: NDArray[Any]) -> bytes:
    rows = np.empty(len(since), _OFFSET)
    rows["since"], rows["seconds"] = since, seconds
    return rows.tobytes()


def read_offsets(packed: bytes) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    rows = np.frombuffer(packed, _OFFSET)
    return rows["since"].astype(np.float64), rows["seconds"].astype(np.float64)


def pack_uses(uses: Mapping[int, int]) -> bytes:
    return b"".join(
        [USE.pack(number, amount % BILLION, amount // BILLION) for number, amount in uses.items()]
    )


def pack_limits(billionths: Iterable[int | None]) -> bytes:
    limbs = [(NO_LIMIT, 0) if limit is None else divmod(limit, BILLION) for limit in billionths]
    return np.array(limbs, "<f8").tobytes()
