"""What CSV files and workbooks have in common: numbered rows of text."""

import json
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal

Row = tuple[int, list[str]]


class StoredNumber(str):
    """A number that a workbook holds as one, so that its spelling is never in doubt."""

    currency = ""  # that its cell is formatted in


def as_cell(value: object) -> str:
    """A value of a workbook, a frame or a query. What is missing is empty."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float | int | Decimal):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        return as_cell(value.total_seconds())
    if isinstance(value, list):
        return json.dumps(value, default=str)
    return value.isoformat() if isinstance(value, date | time) else str(value)


@dataclass(frozen=True)
class Grid:
    rows: Callable[[], Iterator[Row]]  # from the top on each call, without the empty rows
    delimiter: str | None = None
    is_merged: Callable[[int, int], bool] = lambda row, column: False  # with the cell above it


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
