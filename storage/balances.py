"""Reading the ledger's balances, and the names of a family's members."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import layout
from storage.connection import Connection
from storage.keys import keys_of
from storage.layout import BILLION, Counters
from storage.ledger import Revision, caught_up, optional_id
from storage.scripts import Script

_VIEW = Script("view", uses_ledger=True, reads_only=True)
_MOMENT = struct.Struct("<6d")
# The columns of a row of `view.lua`, after the account's number. Each amount takes two.
_USED, _EXTRA, _SETTLED, _MEMBERS, _COLUMNS = 0, 2, 4, 6, 7
_SCAN_FIELDS = 1_000


class Balance(NamedTuple):
    """Amounts are in billionths."""

    used: int
    extra: int
    settled: int  # the part of `used` that is final
    members: int  # of a family


@dataclass(frozen=True)
class Balances:
    period: int
    window: int  # the number of that period's window, if it has one
    now: float  # by the allocator's clock
    open_quotes: int  # those that no purchase has followed
    began: float | None  # the time that the period's first request stated
    returned: float  # how many decisions' worth of use has come back in this period
    counters: Counters
    limbs: NDArray[np.float64]  # by account: units and billionths used
    rows: NDArray[np.float64]  # the accounts that have more to tell
    last_period: Counters | None  # in a status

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
            Balance(amount(row, _USED), amount(row, _EXTRA), amount(row, _SETTLED), int(row[_MEMBERS]))
            for row in whole.tolist()
        ]

    @property
    def _numbers(self) -> NDArray[np.int64]:
        return self.rows[:, 0].astype(np.int64)


class Wanted(NamedTuple):
    accounts: int  # how many there are, numbered and named
    references: bytes
    only: NDArray[Any] | None = None  # numbered accounts. Then the others may read as zero, and notes do.
    time: float | None = None  # that a request is about to move the clock to
    replaces: str | None = None


async def read(redis: Connection, revision: Revision, wanted: Wanted) -> Balances:
    head, all_used, packed_rows, last = await caught_up(
        redis,
        _VIEW,
        revision,
        int(wanted.only is None),
        b"" if wanted.only is None else wanted.only.astype("<u4").tobytes(),
        wanted.references,
        "" if wanted.time is None else wanted.time,
        optional_id(wanted.replaces),
    )
    limbs = np.frombuffer(all_used, "<f8", offset=layout.COUNTERS.size if all_used else 0).reshape(-1, 2)
    rows = np.frombuffer(packed_rows, "<f8").reshape(-1, 1 + _COLUMNS)
    if len(rows) or len(limbs) < wanted.accounts:
        limbs = np.concatenate([limbs, np.zeros((wanted.accounts - len(limbs), 2))])
        limbs[rows[:, 0].astype(np.int64)] = rows[:, 1:3]  # of two rows for one account, the later holds
    period, window, now, open_quotes, began, returned = _MOMENT.unpack_from(head)
    return Balances(
        int(period),
        int(window),
        now,
        int(open_quotes),
        None if math.isnan(began) else began,
        returned,
        layout.read_counters(head[_MOMENT.size :]),
        limbs,
        rows,
        layout.read_counters(last) if last else None,
    )


async def scan_names(
    redis: Connection, name: str, resets: str, period: int, prefix: str, cursor: int
) -> tuple[int, list[str]]:
    """One step of a scan over the named accounts of a calendar: the next cursor or 0, and the names found."""
    key = getattr(keys_of(name), f"spent_{period % 2 if resets == 'period' else resets}")
    pattern = re.sub(r"[][*?\\]", r"\\\g<0>", prefix) + "*"
    cursor, fields = await redis.command("HSCAN", key, cursor, "MATCH", pattern, "COUNT", _SCAN_FIELDS)
    return cursor, [field.decode() for field in fields]
