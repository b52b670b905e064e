"""Reading the ledger's balances, scanning its named accounts, and repairing them."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import layout, steps
from storage.connection import Connection
from storage.layout import BILLION, Counters
from storage.ledger import Revision
from storage.scripts import past_backlog

_MOMENT = struct.Struct("<8d")
# The columns of a row of `view.lua`, after the account's number. Each amount takes two.
_USED, _EXTRA, _SETTLED, _MEMBERS, _CREDIT, _NEXT_END, _COLUMNS = 0, 2, 4, 6, 7, 9, 10
_STEP = 1_000  # accounts
_TOTAL_MARK = b"\xff"  # starts the field of a family's own account


class Balance(NamedTuple):
    """Amounts are in billionths."""

    used: int
    extra: int  # with its credit
    settled: int  # the part of `used` that is final
    members: int  # of a family
    credit: int
    next_end: float  # when some use next leaves an account that keeps its own spans, or 0


@dataclass(frozen=True)
class Balances:
    period: int
    window: int  # the number of that period's window, if it has one
    now: float  # by the allocator's clock
    open_quotes: int  # those that no purchase has followed
    returned: float  # how many decisions' worth of use has come back in this period
    clock: float  # ahead of `now` while requests lag a leap
    stated: float  # by the latest request, if requests set the clock
    spans_are_ahead: bool  # of Redis's clock, which has gone back; in a status
    first_times: tuple[float, ...]  # of the period's requests
    recent: tuple[float, ...]  # when counting began, when it last counted, and the counts then; or nothing
    counters: Counters
    limbs: NDArray[np.float64]  # by account: units and billionths used
    rows: NDArray[np.float64]  # the accounts that have more to tell
    last_period: Counters | None  # in a status

    @property
    def began(self) -> float | None:
        return self.first_times[0] if self.first_times else None

    @property
    def traffic(self) -> int:
        """How many have asked in this period, for a decision or a quote."""
        return self.counters.requests + self.open_quotes

    def approximate(self) -> NDArray[np.float64]:
        return self.limbs[:, 0] + self.limbs[:, 1] / BILLION

    def net_of_extras(self) -> NDArray[np.float64]:
        """The use that counts against each `max`, which a top-up can make negative."""
        used = self.approximate()
        if len(self.rows):
            extra = np.zeros(len(used))
            extra[self._numbers] = self.rows[:, 1 + _EXTRA] + self.rows[:, 2 + _EXTRA] / BILLION
            used -= extra
        return used

    def exact(self) -> list[Balance]:
        whole = np.zeros((len(self.limbs), _COLUMNS))
        whole[self._numbers] = self.rows[:, 1:]
        whole[:, : _USED + 2] = self.limbs

        def amount(row: list[float], column: int) -> int:
            return int(row[column]) * BILLION + int(row[column + 1])

        return [
            Balance(
                amount(row, _USED),
                amount(row, _EXTRA),
                amount(row, _SETTLED),
                int(row[_MEMBERS]),
                amount(row, _CREDIT),
                row[_NEXT_END],
            )
            for row in whole.tolist()
        ]

    @property
    def _numbers(self) -> NDArray[np.int64]:
        return self.rows[:, 0].astype(np.int64)


class Wanted(NamedTuple):
    accounts: int  # how many there are, numbered and named
    references: Sequence[bytes]  # at least one part. Each takes a script of its own.
    first_times: int
    numbered: NDArray[Any]  # the others may read as zero
    is_status: bool = False  # otherwise the notes of numbered accounts read as zero
    time: float | None = None  # that a request is about to move the clock to
    replaces: str | None = None


async def _view(redis: Connection, revision: Revision, wanted: Wanted, references: bytes) -> Any:
    return await past_backlog(
        lambda resume: steps.view(
            redis,
            revision.name,
            revision=revision.token,
            is_status=wanted.is_status,
            wanted=wanted.numbered.astype("<u4").tobytes(),
            references=references,
            time=wanted.time,
            replaces=wanted.replaces,
            first_times=wanted.first_times,
            resume=resume,
        )
    )


async def read(redis: Connection, revision: Revision, wanted: Wanted) -> Balances:
    head, all_used, packed_rows, first_times, recent, last = await _view(
        redis, revision, wanted, wanted.references[0]
    )
    for references in wanted.references[1:]:
        only_named = wanted._replace(numbered=wanted.numbered[:0], is_status=False)
        packed_rows += (await _view(redis, revision, only_named, references))[2]
    limbs = np.frombuffer(all_used, "<f8", offset=layout.COUNTERS.size if all_used else 0).reshape(-1, 2)
    rows = _one_for_each_account(np.frombuffer(packed_rows, "<f8").reshape(-1, 1 + _COLUMNS))
    if len(rows) or len(limbs) < wanted.accounts:
        limbs = np.concatenate([limbs, np.zeros((wanted.accounts - len(limbs), 2))])
        limbs[rows[:, 0].astype(np.int64)] = rows[:, 1:3]
    period, window, now, open_quotes, returned, clock, stated, are_ahead = _MOMENT.unpack_from(head)
    return Balances(
        int(period),
        int(window),
        now,
        int(open_quotes),
        returned,
        clock,
        stated,
        bool(are_ahead),
        _doubles(first_times),
        _doubles(recent or b""),
        layout.read_counters(head[_MOMENT.size :]),
        limbs,
        rows,
        layout.read_counters(last) if last else None,
    )


def _doubles(packed: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(packed) // 8}d", packed)


def _one_for_each_account(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """An account whose last span is joined to the present one has a second row, right after its own."""
    if len(rows) < 2 or not (is_second := rows[1:, 0] == rows[:-1, 0]).any():
        return rows
    starts = np.flatnonzero(np.concatenate([[True], ~is_second]))
    return np.column_stack([rows[starts, 0], np.add.reduceat(rows[:, 1:], starts)])


class Scan(NamedTuple):
    """A place in a scan over the named accounts of a calendar."""

    cursor: int = 0
    in_joined: bool = False


async def scan(
    redis: Connection, revision: Revision, kind: int, prefix: str, place: Scan, count: int
) -> tuple[Scan | None, dict[bytes, bytes]]:
    """One step through about `count` accounts: the next place, and those found by their fields."""
    cursor, stored = await steps.scan_accounts(
        redis,
        revision.name,
        revision=revision.token,
        kind=kind,
        in_joined=place.in_joined,
        pattern=re.sub(r"[][*?\\]", r"\\\g<0>", prefix) + "*",
        cursor=b"%d" % place.cursor,
        count=count,
    )
    following = (
        Scan(int(cursor), place.in_joined) if int(cursor) else None if place.in_joined else Scan(0, True)
    )
    return following, dict(zip(stored[::2], stored[1::2], strict=True))


async def all_named(redis: Connection, revision: Revision, resets: str) -> dict[layout.Account, int]:
    """What each has used in a calendar's present span. A family's total goes by the family's number."""
    used: dict[layout.Account, int] = {}
    place: Scan | None = Scan()
    while place and not place.in_joined:
        place, found = await scan(redis, revision, layout.KINDS[resets], "", place, _STEP)
        for field, stored in found.items():
            if stored and _is_of_format_2(field):
                account = (
                    int.from_bytes(field[1:], "little") if field.startswith(_TOTAL_MARK) else field.decode()
                )
                units, billionths, *_ = _doubles(stored)
                used[account] = int(units) * BILLION + int(billionths)
    return used


def _is_of_format_2(field: bytes) -> bool:
    """Not a credit's id, nor an account with a mark."""
    is_total = field.startswith(_TOTAL_MARK)
    return len(field) == 5 if is_total else layout.MARK not in field and not field.startswith(b"\xfa")


async def charges_on_negative_accounts(redis: Connection, revision: Revision) -> list[layout.Charge]:
    by_decision: dict[bytes, bytes] = {}  # a scan may repeat some
    cursor = b""
    while cursor != b"0":
        cursor, found = await steps.scan_charges(
            redis, revision.name, revision=revision.token, cursor=cursor or b"0"
        )
        by_decision.update(found)
    return list(map(layout.read_charge, by_decision.values()))


async def repair(redis: Connection, revision: Revision, lines: list[bytes]) -> None:
    for first in range(0, len(lines), _STEP):
        part = b"".join(lines[first : first + _STEP])
        await steps.repair(redis, revision.name, revision=revision.token, balances=part)
