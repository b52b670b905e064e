"""What a workbook says of its cells that Calamine does not: errors, missing results, and currencies."""

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from typing import NamedTuple
from xml.etree import ElementTree

from api.formats.readers.cells import column_letters
from api.formats.readers.numbers import CURRENCY
from api.formats.readers.source import BLOCK_BYTES

# Calamine gives errors such as #N/A, and formulas never calculated, as empty cells, which would count as 0.
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>')
_UNCALCULATED_CELL = re.compile(
    rb'<c ((?![^>]*t="str")[^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
# The same errors in an xls file: a BOOLERR record, or a FORMULA record with such a result.
_XLS_ERROR = re.compile(
    rb"(?s)\x05\x02\x08\x00(..)(.)\x00...\x01|\x06\x00..(..)(.)\x00..\x02\x00.\x00{3}\xff\xff"
)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')
_LOCALE = re.compile(r"\[\$([^\]-]*)[^\]]*\]")  # [$€-407] shows €, and [$-409] shows nothing
_BUILT_IN_CURRENCIES = dict.fromkeys(("5", "6", "7", "8", "42", "44"), "$")

ByCell = dict[int, dict[str, str]]  # by row number and column letters


class Marks(NamedTuple):
    faults: ByCell  # what to show in place of a cell that has no value
    currencies: ByCell  # only where the workbook has several
    are_of_any_sheet: bool = False  # so that they count only for an empty cell


def with_plain_paths(archive: zipfile.ZipFile, data: bytes) -> bytes:
    """Some Windows libraries write the parts' paths with backslashes."""
    if not any("\\" in name for name in archive.namelist()):
        return data
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
        for name in archive.namelist():
            mended.writestr(name.replace("\\", "/"), archive.read(name))
    return copy.getvalue()


def marks_of(archive: zipfile.ZipFile, sheet_name: str) -> Marks:
    marks = Marks(defaultdict(dict), defaultdict(dict))
    if "xl/workbook.xml" not in archive.namelist():  # ods or xlsb
        return marks
    sought = [
        (_ERROR_CELL, marks.faults, "#ERROR"),
        (_UNCALCULATED_CELL, marks.faults, "#FORMULA that was never calculated"),
    ]
    if len(by_currency := _styles_by_currency(archive)) > 1:
        for currency, styles in by_currency.items():
            styled = re.compile(rb'<(?:\w+:)?c ([^>]*\bs="(?:%b)"[^>]*)>' % "|".join(styles).encode())
            sought.append((styled, marks.currencies, currency))
    with archive.open(_sheet_path(archive, sheet_name)) as xml:
        overlap = b""
        while block := xml.read(BLOCK_BYTES):
            for pattern, found, mark in sought:
                for attributes in pattern.findall(overlap + block):
                    if address := _ADDRESS.search(attributes):
                        found[int(address[2])][address[1].decode()] = mark
            overlap = block[-(2**16) :]  # longer than any formula
    return marks


def marks_of_xls(data: bytes) -> Marks:
    marks = Marks(defaultdict(dict), {}, are_of_any_sheet=True)
    for found in _XLS_ERROR.findall(data):
        row, column = filter(None, found)
        marks.faults[int.from_bytes(row, "little") + 1][column_letters(column[0])] = "#ERROR"
    return marks


def _styles_by_currency(archive: zipfile.ZipFile) -> dict[str, list[str]]:
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    currency_of = dict(_BUILT_IN_CURRENCIES)
    for each in styles.iterfind("{*}numFmts/{*}numFmt"):
        sign = CURRENCY.search(_LOCALE.sub(r"\1", each.get("formatCode", "")).replace("\\", ""))
        currency_of[each.get("numFmtId", "")] = sign[0] if sign else ""
    found = defaultdict(list)
    for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        if currency := currency_of.get(style.get("numFmtId", "")):
            found[currency].append(str(number))
    return found


def _sheet_path(archive: zipfile.ZipFile, sheet_name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link_of = {
        sheet.get("name"): link for sheet in sheets for key, link in sheet.items() if key.endswith("}id")
    }
    target = {link.get("Id"): link.get("Target", "") for link in links}[link_of[sheet_name]]
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
