"""Open a table in either of its formats."""

from api.formats.readers.cells import Grid
from api.formats.readers.csv_grid import csv_grid
from api.formats.readers.header import ResourceNames
from api.formats.readers.options import Format, ReadOptions
from api.formats.readers.source import Source
from api.formats.readers.xlsx_grid import xlsx_grid


def open_grid(
    source: Source, format: Format, names: ResourceNames, options: ReadOptions, warnings: list[str]
) -> Grid:
    if format == "xlsx":
        return xlsx_grid(source, names, options.sheet)
    if source.fall_back_to_windows_1252():
        warnings.append("the text was read as Windows-1252; if that is wrong, set the option `encoding`")
    return csv_grid(source, names, options.delimiter)
