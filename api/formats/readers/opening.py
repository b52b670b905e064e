"""Opening a file, wherever it came from: its size is checked, its format found, and its rows given."""

from typing import BinaryIO

from api.formats.readers.cells import Grid
from api.formats.readers.csv_grid import csv_grid
from api.formats.readers.detection import format_of_text
from api.formats.readers.header import ResourceNames
from api.formats.readers.json_grid import json_grid
from api.formats.readers.options import Format, ReadOptions
from api.formats.readers.source import Source
from service.core.limits import Limits


class Opened:
    """`file` must be seekable. What is assumed in reading it is added to `warnings`.

    With no `format`, the text tells it. A workbook must be named, as its size does not bound its memory.
    """

    def __init__(
        self, file: BinaryIO, format: Format | None, limits: Limits, options: ReadOptions, warnings: list[str]
    ) -> None:
        self.source = Source(file, limits, options.encoding)
        self.source.check_size()
        self.format = format or format_of_text(self.source)
        self._options, self._warnings = options, warnings

    @property
    def is_json(self) -> bool:
        return self.format in ("json", "ndjson")

    def grid(self, names: ResourceNames, sought: str = "") -> Grid:
        """`sought` is text that names some of its columns."""
        if self.format == "xlsx":
            from api.formats.readers.xlsx_grid import xlsx_grid  # slow to load

            return xlsx_grid(self.source, names, self._options.sheet)
        if self.is_json:
            return json_grid(
                self.source, self.format == "ndjson", sought, self._options.sheet, self._warnings
            )
        if self.source.fall_back_to_windows_1252():
            self._warnings.append(
                "the text was read as Windows-1252; if that is wrong, set the option `encoding`"
            )
        return csv_grid(self.source, names, self._options.delimiter)
