"""What CSV files and workbooks have in common: numbered rows of text."""

import json
import math
import unicodedata
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import compress, islice
from operator import itemgetter
from types import NoneType
from typing import Any

Row = tuple[int, list[str]]

BLOCK_ROWS = 2_000
_TOP_ROWS = 120


class StoredNumber(str):
    """A number that a workbook holds as one, so that its spelling is never in doubt."""

    currency = ""  # that its cell is formatted in
    is_seconds = False  # as it was stored as a length of time


def as_cell(value: object) -> str:
    """A value of a workbook, a frame or a query. What is missing is empty."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float | int | Decimal):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        seconds = StoredNumber(as_cell(value.total_seconds()))
        seconds.is_seconds = True
        return seconds
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    if isinstance(value, list):
        return json.dumps(value, default=str)
    return value.isoformat() if isinstance(value, date | time) else str(value)


def as_cells(values: Sequence[Any], are_text: bool = False) -> list[str]:
    """A column's, trimmed."""
    kinds = {str} if are_text else set(map(type, values))
    if kinds == {str}:
        return list(map(str.strip, values))
    if kinds == {int}:
        return list(map(StoredNumber, values))
    if kinds == {float} and not any(map(math.isnan, values)):
        return [StoredNumber(text.removesuffix(".0")) for text in map(repr, values)]
    return [trimmed(value if isinstance(value, str) else as_cell(value)) for value in values]


class Block:
    """Some rows after their numbers. They are held as columns instead where their source has them so."""

    def __init__(
        self, numbers: Sequence[int], rows: Sequence[Any] = (), columns: Sequence[Sequence[Any]] = ()
    ) -> None:
        self.numbers, self._rows, self._columns = numbers, rows, columns

    @property
    def rows(self) -> Sequence[Any]:
        if self._columns:
            self._rows, self._columns = list(map(list, zip(*self._columns, strict=True))), ()
        return self._rows

    @property
    def widths(self) -> set[int]:
        return {len(self._columns)} if self._columns else set(map(len, self._rows))

    def column(self, k: int) -> Sequence[Any]:
        return self._columns[k] if self._columns else list(map(itemgetter(k), self._rows))

    def below(self, row: int) -> "Block":
        above = bisect(self.numbers, row)
        return Block(self.numbers[above:], self.rows[above:]) if above else self

    def filled(self) -> "Block":
        """Without the empty rows. The first cell nearly always tells."""
        with suppress(IndexError):
            kinds = set(map(type, firsts := self.column(0)))
            if all(map(str.strip, firsts)) if kinds == {str} else kinds.isdisjoint((str, NoneType)):
                return self
        kept = [any(map(_is_filled, row)) for row in self.rows]
        return Block(list(compress(self.numbers, kept)), list(compress(self.rows, kept)))


@dataclass(frozen=True)
class Grid:
    blocks: Callable[[], Iterator[Block]]  # from the top on each call, without the empty rows
    delimiter: str | None = None
    merged: frozenset[tuple[int, int]] = frozenset()  # rows and columns, each merged with the cell above
    is_text: bool = True  # or else its blocks hold values, and only those in use become cells
    share_read: Callable[[], float] = lambda: 0.0

    @cached_property
    def top(self) -> list[Row]:
        """Enough for a header, and for the first rows under it."""
        return list(islice(self.rows(), _TOP_ROWS))

    def rows(self) -> Iterator[Row]:
        for block in self.blocks():
            cells = block.rows if self.is_text else (list(map(as_cell, row)) for row in block.rows)
            yield from zip(block.numbers, cells, strict=True)


def _is_filled(value: object) -> bool:
    return bool(value.strip()) if isinstance(value, str) else value is not None


def trimmed(cell: str) -> str:
    return cell if type(cell) is StoredNumber else cell.strip()


def folded(name: str) -> str:
    """The same for names that differ only in letter case, padding or invisible characters."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
        name = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return " ".join(name.casefold().split())


def column_letters(column: int) -> str:
    """A for column 0, as a spreadsheet shows it."""
    above, letter = divmod(column, 26)
    return (column_letters(above - 1) if above else "") + chr(ord("A") + letter)
