"""Rows from delimited text."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from api.formats.readers.cells import BLOCK_ROWS, Block, Grid, Row
from api.formats.readers.header import HEADER_WITHIN_ROWS, ResourceNames, likeliest_header, widest_row
from api.formats.readers.numbers import spelling
from api.formats.readers.options import DELIMITERS
from api.formats.readers.source import Source
from service.core.errors import Invalid, TooLarge

_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?:[\r\n]|$)', re.IGNORECASE)
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table|meta)", re.IGNORECASE)
_MALFORMED = "malformed_csv"


def csv_grid(source: Source, names: ResourceNames, stated_delimiter: str | None) -> Grid:
    if source.is_workbook:
        raise Invalid("this is a workbook, not CSV; save it as CSV, or use `allotment train`", _MALFORMED)
    head = next(source.blocks()).decode()
    if not source.head.strip():
        raise Invalid("the file is empty", "no_samples")
    if _MARKUP.match(head):
        raise Invalid("this is HTML or XML; open it in a spreadsheet, and save it as xlsx or CSV", _MALFORMED)
    declared = _SEP_LINE.match(head)
    if stated_delimiter:
        delimiter = DELIMITERS[stated_delimiter]
    elif declared:
        delimiter = declared[1]
    else:
        delimiter = max(DELIMITERS.values(), key=lambda mark: _fitness(head, mark, names))
    return Grid(
        lambda: _blocks(source, delimiter, bool(declared)), delimiter, share_read=lambda: source.share_read
    )


def _fitness(head: str, delimiter: str, names: ResourceNames) -> tuple[int, ...]:
    """By the titles that it finds, and then by how many cuts it makes in rows of one width."""
    top = list(islice(_trial(head, delimiter), HEADER_WITHIN_ROWS))
    width = len((widest_row(top) or (0, []))[1])
    return *likeliest_header(top, names)[0], (width - 1) * sum(len(cells) == width for _, cells in top)


def _trial(head: str, delimiter: str) -> Iterator[Row]:
    try:
        for cells in csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True):
            if any(cells):
                yield 0, cells
    except csv.Error:
        return


def _blocks(source: Source, delimiter: str, skips_first: bool) -> Iterator[Block]:
    """Each is cut in the quickest way that suits it."""
    row, more = 1, _line_blocks(source)
    for lines in more:
        if columns := _plain_columns(lines, delimiter):
            block = Block(range(row, row + len(lines)), columns=columns)
        else:
            rows = _row_a_line(lines, delimiter)
            rows = rows or list(_careful_rows(deque(lines), more, row, delimiter, source.limits.body_bytes))
            block = Block(range(row, row + len(rows)), rows)
        row += len(block.numbers)
        yield block.below(int(skips_first)).filled()


def _line_blocks(source: Source) -> Iterator[list[bytes]]:
    for lines in source.line_blocks():
        for start in range(0, len(lines), BLOCK_ROWS):
            some = lines[start : start + BLOCK_ROWS]
            # Files that were joined keep a byte-order mark each, and DOS ended a file with a mark.
            if codecs.BOM_UTF8 in (text := b"".join(some)) or b"\x1a" in text:
                some = [line.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a") for line in some]
            yield some


def _plain_columns(lines: list[bytes], delimiter: str) -> list[list[str]]:
    """Where nothing is quoted, and all rows are of one width."""
    text = b"".join(lines).decode()
    text = (text.replace("\r\n", "\n") if "\r" in text else text).removesuffix("\n")
    if '"' in text or "\r" in text:
        return []
    # Each line's end becomes a cell, which shows whether the rows line up.
    cells, step = (
        text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter),
        lines[0].count(delimiter.encode()) + 2,
    )
    are_alike = len(cells) + 1 == step * len(lines) and cells[step - 1 :: step].count("\n") == len(lines) - 1
    if not are_alike or step > len(lines) or max(map(len, lines)) > csv.field_size_limit():
        return []
    return [cells[k::step] for k in range(step - 1)]


def _row_a_line(lines: list[bytes], delimiter: str) -> list[list[str]]:
    """Empty if that is not so. A quote that is left open swallows the line that is added here."""
    with suppress(csv.Error):  # the careful way names the row
        texts = [*map(bytes.decode, lines), "-"]
        rows = list(csv.reader(texts, delimiter=delimiter, skipinitialspace=delimiter != " "))
        return rows[:-1] if len(rows) == len(texts) else []
    return []


def _careful_rows(
    waiting: deque[bytes], more: Iterator[list[bytes]], row: int, delimiter: str, most_bytes: int
) -> Iterator[list[str]]:
    """Those of the waiting lines. It takes more only to complete a row."""
    row_bytes, row_lines = 0, 0

    def open_quote() -> Invalid:
        return Invalid(f"row {row}: a quote is opened and not closed; close it or remove it", _MALFORMED)

    def lines() -> Iterator[str]:
        nonlocal row_bytes, row_lines
        while waiting or row_lines:
            if not waiting:
                waiting.extend(next(more, ()))
            if not waiting:
                raise open_quote()
            line = waiting.popleft()
            row_bytes += len(line)
            row_lines += 1
            if row_lines > 1 and row_bytes > most_bytes:
                raise TooLarge(f"row {row}: is longer than the limit of {most_bytes} bytes")
            yield line.decode()

    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " "):
            if row_lines > 1 and _swallows_rows(cells, delimiter):
                raise open_quote()
            yield cells
            row, row_bytes, row_lines = row + 1, 0, 0
    except csv.Error:
        if row_lines > 1:
            raise open_quote() from None
        raise TooLarge(f"row {row}: a cell is longer than {csv.field_size_limit()} characters") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Two stray quotes make one cell of all between them. Its first and last lines then complete rows.

    Where this row has a number, so would those.
    """
    for before, cell in enumerate(cells):
        lines, after = cell.splitlines(), len(cells) - 1 - before
        if len(lines) < 2 or delimiter not in cell:
            continue
        first, last = lines[0].split(delimiter), lines[-1].split(delimiter)
        if len(first) > after and len(last) > before:
            pairs = [
                *zip(cells[:before], last, strict=False),
                *zip(cells[:before:-1], first[::-1], strict=False),
            ]
            likes = [spelling(other.strip(' "')).by_mark for own, other in pairs if spelling(own).by_mark]
            if not likes or any(likes):
                return True
    return False
