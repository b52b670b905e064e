"""Rows from one sheet of a workbook. The sheet is held in memory."""

import io
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, time
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from api.formats.readers.cells import Grid, Row, StoredNumber, column_letters
from api.formats.readers.header import ResourceNames, likeliest_header
from api.formats.readers.source import BLOCK_BYTES, Source
from service.core.errors import Invalid, TooLarge, quoted

# Calamine gives errors such as #N/A, and formulas never calculated, as empty cells, which would count as 0.
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>')
_UNCALCULATED_CELL = re.compile(
    rb'<c ((?![^>]*t="str")[^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')
_UNREADABLE = (CalamineError, zipfile.BadZipFile, zlib.error, KeyError, ElementTree.ParseError)


def xlsx_grid(source: Source, names: ResourceNames, sheet_name: str | None) -> Grid:
    data = io.BytesIO(b"".join(source.raw_blocks()))
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > (
                most := source.limits.training_bytes
            ):
                raise TooLarge(f"the workbook is over the limit of {most} bytes, counted after decompression")
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(data.getvalue()))
            sheet = _chosen_sheet(workbook, names, sheet_name)
            faults = _faulty_cells(archive, sheet.name)
    except _UNREADABLE:
        detail = "the workbook is damaged, has a password or is not xlsx; save it again as xlsx or CSV"
        raise Invalid(detail, "malformed_xlsx") from None
    return Grid(lambda: _rows(sheet, faults))


def _chosen_sheet(workbook: CalamineWorkbook, names: ResourceNames, wanted: str | None) -> CalamineSheet:
    titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        if not (matching := [title for title in titles if title.casefold() == wanted.casefold()]):
            raise Invalid(f"no sheet is named {quoted(wanted)}; there are {', '.join(map(quoted, titles))}")
        return workbook.get_sheet_by_name(matching[0])
    sheets = [workbook.get_sheet_by_name(title) for title in titles]
    scores = {sheet.name: likeliest_header(_rows(sheet, {}), names)[0] for sheet in sheets}
    tables = [sheet for sheet in sheets if sum(scores[sheet.name]) > 1]
    if len(tables) > 1:
        listed = " or ".join(quoted(sheet.name) for sheet in tables)
        raise Invalid(f"several sheets hold a table; set the option `sheet` to {listed}", "ambiguous_sheet")
    if not sheets:
        raise Invalid("the workbook has no sheet of cells")
    return max(tables or sheets, key=lambda sheet: scores[sheet.name])


def _rows(sheet: CalamineSheet, faults: dict[int, dict[str, str]]) -> Iterator[Row]:
    if sheet.start is None:
        return
    merged_below: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        merged_below[top].append((left, bottom))
    carried: dict[int, tuple[int, str]] = {}
    margin = [""] * sheet.start[1]
    for index, values in enumerate(sheet.iter_rows()):
        cells = margin + [_text(value) for value in values]
        if faulty := faults.get(index + 1):
            cells = [faulty.get(column_letters(column), cell) for column, cell in enumerate(cells)]
        if any(map(str.strip, cells)):
            # A cell merged downwards stands in each of its rows.
            for column, (bottom, text) in carried.items():
                if index <= bottom:
                    cells[column] = text
            for column, bottom in merged_below.get(index, ()):
                if column < len(cells):
                    carried[column] = bottom, cells[column]
            yield index + 1, cells


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float | int):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value)


def _faulty_cells(archive: zipfile.ZipFile, sheet_name: str) -> dict[int, dict[str, str]]:
    """What to show in place of each cell that has no value, by row number and column letters."""
    faults: defaultdict[int, dict[str, str]] = defaultdict(dict)
    kinds = {_ERROR_CELL: "#ERROR", _UNCALCULATED_CELL: "#FORMULA that was never calculated"}
    with archive.open(_sheet_path(archive, sheet_name)) as xml:
        overlap = b""
        while block := xml.read(BLOCK_BYTES):
            for pattern, shown in kinds.items():
                for attributes in pattern.findall(overlap + block):
                    if address := _ADDRESS.search(attributes):
                        faults[int(address[2])][address[1].decode()] = shown
            overlap = block[-(2**16) :]  # longer than any formula
    return faults


def _sheet_path(archive: zipfile.ZipFile, sheet_name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link_of = {
        sheet.get("name"): link for sheet in sheets for key, link in sheet.items() if key.endswith("}id")
    }
    target = {link.get("Id"): link.get("Target", "") for link in links}[link_of[sheet_name]]
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
