"""Rows from one sheet of a workbook. The sheet is held in memory."""

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from api.formats.readers.cells import BLOCK_ROWS, Block, Grid, Row, StoredNumber, as_cell, column_letters
from api.formats.readers.header import ResourceNames, likeliest_header
from api.formats.readers.source import Source
from api.formats.readers.xlsx_cells import Marks, marks_of, marks_of_xls, with_plain_paths
from service.core.errors import Invalid, TooLarge, quoted

_UNREADABLE = (CalamineError, zipfile.BadZipFile, zlib.error, KeyError, ElementTree.ParseError)


def xlsx_grid(source: Source, names: ResourceNames, sheet_name: str | None) -> Grid:
    data, most = b"".join(source.raw_blocks()), source.limits.training_bytes
    try:
        if is_zip := data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(member.file_size for member in archive.infolist()) > most:
                    detail = f"the workbook is over the limit of {most} bytes, counted after decompression"
                    raise TooLarge(detail)
                data = with_plain_paths(archive, data)
        sheet = _chosen_sheet(CalamineWorkbook.from_filelike(io.BytesIO(data)), names, sheet_name)
        marks = marks_of(zipfile.ZipFile(io.BytesIO(data)), sheet.name) if is_zip else marks_of_xls(data)
    except _UNREADABLE:
        detail = "the workbook is damaged or has a password; save it again as xlsx or CSV"
        raise Invalid(detail, "malformed_xlsx") from None
    last_row = sheet.end[0] if sheet.end else 0
    merged = {
        (index + 1, left)
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or []
        for index in range(top + 1, min(bottom, last_row) + 1)
    }

    def blocks() -> Iterator[Block]:
        rows = _rows(sheet, marks)
        while some := dict(islice(rows, BLOCK_ROWS)):
            yield Block(list(some), list(some.values()))

    return Grid(blocks, None, frozenset(merged))


def _chosen_sheet(workbook: CalamineWorkbook, names: ResourceNames, wanted: str | None) -> CalamineSheet:
    titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        if not (matching := [title for title in titles if title.casefold() == wanted.casefold()]):
            raise Invalid(f"no sheet is named {quoted(wanted)}; there are {', '.join(map(quoted, titles))}")
        return workbook.get_sheet_by_name(matching[0])
    sheets = [workbook.get_sheet_by_name(title) for title in titles]
    scores = {sheet.name: likeliest_header(_rows(sheet, Marks({}, {})), names)[0] for sheet in sheets}
    tables = [sheet for sheet in sheets if sum(scores[sheet.name]) > 1]
    tables = tables or [sheet for sheet in sheets if sheet.height > 2 and sheet.width > 1]
    if len(tables) > 1:
        listed = " or ".join(quoted(sheet.name) for sheet in tables)
        raise Invalid(f"several sheets hold a table; set the option `sheet` to {listed}", "ambiguous_sheet")
    if not sheets:
        raise Invalid("the workbook has no sheet of cells")
    return max(tables or sheets, key=lambda sheet: scores[sheet.name])


def _rows(sheet: CalamineSheet, marks: Marks) -> Iterator[Row]:
    if sheet.start is None:
        return
    merged_below: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        merged_below[top].append((left, bottom))
    carried: dict[int, tuple[int, str]] = {}
    margin = [""] * sheet.start[1]
    for index, values in enumerate(sheet.iter_rows()):
        cells = margin + [as_cell(value) for value in values]
        if faulty := marks.faults.get(index + 1):
            cells = [
                cell if cell and marks.are_of_any_sheet else faulty.get(column_letters(column), cell)
                for column, cell in enumerate(cells)
            ]
        if currencies := marks.currencies.get(index + 1):
            for column, cell in enumerate(cells):
                if isinstance(cell, StoredNumber):
                    cell.currency = currencies.get(column_letters(column), "")
        if any(map(str.strip, cells)):
            # A cell merged downwards stands in each of its rows.
            for column, (bottom, text) in carried.items():
                if index <= bottom:
                    cells[column] = text
            for column, bottom in merged_below.get(index, ()):
                if column < len(cells):
                    carried[column] = bottom, cells[column]
            yield index + 1, cells
