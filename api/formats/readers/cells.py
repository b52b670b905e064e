"""What CSV files and workbooks have in common: numbered rows of text."""

import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Row = tuple[int, list[str]]


class StoredNumber(str):
    """A number that a workbook holds as one, so that its spelling is never in doubt."""


@dataclass(frozen=True)
class Grid:
    rows: Callable[[], Iterator[Row]]  # from the top on each call, without the empty rows
    delimiter: str | None = None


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
