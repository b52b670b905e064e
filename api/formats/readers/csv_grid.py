"""Rows from delimited text."""

import csv
import io
import re
from collections.abc import Iterator

from api.formats.readers.cells import Grid, Row
from api.formats.readers.header import ResourceNames, likeliest_header
from api.formats.readers.options import DELIMITERS
from api.formats.readers.source import Source
from service.core.errors import Invalid, TooLarge

_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?:[\r\n]|$)', re.IGNORECASE)
_MALFORMED = "malformed_csv"


def csv_grid(source: Source, names: ResourceNames, stated_delimiter: str | None) -> Grid:
    if source.is_workbook:
        raise Invalid("this is a workbook, not CSV; save it as CSV, or use `allotment train`", _MALFORMED)
    head = next(source.blocks()).decode()
    if not source.head.strip():
        raise Invalid("the file is empty", "no_samples")
    declared = _SEP_LINE.match(head)
    if stated_delimiter:
        delimiter = DELIMITERS[stated_delimiter]
    elif declared:
        delimiter = declared[1]
    else:
        delimiter = max(DELIMITERS.values(), key=lambda mark: likeliest_header(_trial(head, mark), names)[0])
    return Grid(lambda: _rows(source, delimiter, skip_first=bool(declared)), delimiter)


def _trial(head: str, delimiter: str) -> Iterator[Row]:
    try:
        for cells in csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True):
            if any(cells):
                yield 0, cells
    except csv.Error:
        return


def _rows(source: Source, delimiter: str, skip_first: bool) -> Iterator[Row]:
    row, row_bytes, row_lines, most_bytes = 1, 0, 0, source.limits.body_bytes

    def open_quote() -> Invalid:
        return Invalid(f"row {row}: a quote is opened and not closed; close it or remove it", _MALFORMED)

    def lines() -> Iterator[str]:
        nonlocal row_bytes, row_lines
        for line in source.lines():
            row_bytes += len(line)
            row_lines += 1
            if row_lines > 1 and row_bytes > most_bytes:
                raise TooLarge(f"row {row}: is longer than the limit of {most_bytes} bytes")
            yield line.decode().removeprefix("\ufeff").removesuffix("\x1a")  # the end-of-file mark of DOS
        if row_lines:
            raise open_quote()

    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " "):
            if row_lines > 1 and _swallows_rows(cells, delimiter):
                raise open_quote()
            if any(map(str.strip, cells)) and not (skip_first and row == 1):
                yield row, cells
            row, row_bytes, row_lines = row + 1, 0, 0
    except csv.Error:
        if row_lines > 1:
            raise open_quote() from None
        raise TooLarge(f"row {row}: a cell is longer than {csv.field_size_limit()} characters") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Two stray quotes make one cell of all between them. Its first and last lines are then whole rows."""
    for before, cell in enumerate(cells):
        lines, after = cell.splitlines(), len(cells) - 1 - before
        if len(lines) < 2 or delimiter not in cell:
            continue
        if lines[0].count(delimiter) >= after and lines[-1].count(delimiter) >= before:
            return True
    return False
