"""What commands print. It is plain text, so users' text is never taken for markup."""

import csv
import json
import re
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

import msgspec

from allotment.cli.exits import in_commands, printable

if TYPE_CHECKING:  # slow to load, and `convert` needs none of it
    from allotment.client.replies import Allocator, TrainingReport

Cell = str | float | Decimal | None

_WIDEST_CELL = 48
# A spreadsheet would run a cell that starts so.
_STARTS_A_FORMULA = ("=", "+", "-", "@")
_NOT_ASCII = re.compile(r"[^\x00-\x7e]+")
_ENCODER = msgspec.json.Encoder(decimal_format="number")


def as_json(value: object) -> str:
    """One line of ASCII, which is the same in any encoding and holds no terminal escape."""
    return _NOT_ASCII.sub(lambda run: json.dumps(run[0])[1:-1], _ENCODER.encode(value).decode())


def shown(cell: Cell) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, str):
        return printable(cell)
    if isinstance(cell, float):
        return f"{cell:.4g}" if abs(cell) < 1 or abs(cell) >= 1e18 else f"{cell:,.2f}".removesuffix(".00")
    return f"{cell:,f}" if isinstance(cell, Decimal) else f"{cell:,}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spec_line(allocator: "Allocator") -> str:
    mode = f"{allocator.mode} mode{', learning' if allocator.learn else ''}"
    horizon = f"horizon {allocator.horizon:,}" if allocator.horizon else "no horizon yet"
    if allocator.season_days:
        horizon = f"a season of {counted(allocator.season_days, 'day')}"
    resources = counted(len(allocator.resources), "resource")
    return f"{allocator.name}: {allocator.problem}, {mode}, {horizon}, {resources}"


def policy_line(report: "TrainingReport") -> str:
    samples = f"{counted(report.samples, 'sample')} (p = {report.p:.3g})"
    return f"policy {report.version}, by {report.algorithm} on {samples}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def aligned(cells: Iterable[str], widths: Iterable[int], is_text: Iterable[bool]) -> str:
    padded = []
    for cell, width, left in zip(cells, widths, is_text, strict=True):
        padding = " " * (width - _width(cell))
        padded.append(cell + padding if left else padding + cell)
    return "  ".join(padded).rstrip()


def print_table(
    titles: Sequence[str], rows: Sequence[Sequence[Cell]], text_columns: int = 1, ends_with_text: bool = False
) -> None:
    """The first columns hold text and the rest numbers. A column with nothing in it is left out."""
    kept = [column for column in range(len(titles)) if any(row[column] is not None for row in rows)]
    lines = [[shown(row[column]) for column in kept] for row in (titles, *rows)]
    widths = [min(max(map(_width, column)), _WIDEST_CELL) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            aligned(
                line,
                widths,
                (column < text_columns or (ends_with_text and column == kept[-1]) for column in kept),
            )
        )


def print_csv(cells: Iterable[Cell]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerow(map(_for_a_spreadsheet, cells))


def _for_a_spreadsheet(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return "'" * cell.lstrip().startswith(_STARTS_A_FORMULA) + printable(cell)
    return f"{cell:f}" if isinstance(cell, Decimal) else cell


def print_warnings(warnings: Iterable[str], name: str | None = None) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(f"warning: {printable(in_commands(warning, name))}", file=sys.stderr)
