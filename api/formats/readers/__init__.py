"""Samples from files as people save them, read a chunk at a time."""

from array import array
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import BinaryIO

from api.formats.readers.cells import Grid
from api.formats.readers.detection import format_of_file
from api.formats.readers.header import ResourceNames
from api.formats.readers.opening import Opened
from api.formats.readers.options import Format, ReadOptions, charset_of_media_type, format_of_media_type
from api.formats.readers.table import Table
from api.formats.readers.table_samples import samples_of_table
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.request import Request, check_requests
from service.core.spec import Spec

__all__ = [
    "Format",
    "ReadOptions",
    "Reading",
    "charset_of_media_type",
    "format_of_file",
    "format_of_media_type",
]


class Reading:
    """Iterate once, for chunks of samples that suit the spec. `warnings` is complete after that.

    `file` must be seekable, because an ambiguous cell is settled by reading ahead. `field` is the key of a
    JSON document's list; None takes "samples", "requests" or a bare list.
    """

    def __init__(
        self,
        file: BinaryIO | Grid,
        format: Format | None,
        spec: Spec,
        limits: Limits,
        options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
        field: str | None = "samples",
        progress: Callable[[float], object] = lambda share: None,
    ) -> None:
        self._file, self._format, self._spec, self._limits = file, format, spec, limits
        self._options, self._field, self._progress = options, field, progress
        self.warnings: list[str] = []
        self.rows = array("q")  # where each request so far starts: its row or line, or its place from 1

    def __iter__(self) -> Iterator[list[Request]]:
        count = 0
        for chunk in self._chunks():
            count += len(chunk)
            if count > self._limits.samples:
                raise TooLarge(
                    f"there are more {self._field or 'samples'} than the limit of {self._limits.samples}"
                )
            grid = self._file
            self._progress(grid.share_read() if isinstance(grid, Grid) else self._opened.source.share_read)
            yield chunk

    def check_header(self) -> None:
        """Refuse a table with a column that looks like a typo. Iterating only warns of it."""
        if self._is_table and (typos := self._table.header.typos):
            raise Invalid(f"row {self._table.header.row}: {typos[0]}", "unknown_resource")

    @property
    def time_unit(self) -> str | None:
        """That of the times read so far, if they are numbers."""
        return self._table.timestamps.unit if self._is_table else "seconds"

    @property
    def _is_table(self) -> bool:
        return isinstance(self._file, Grid) or not self._opened.is_json

    def _chunks(self) -> Iterator[list[Request]]:
        if not self._is_table:
            from api.formats.readers.json_samples import JsonSamples  # its schemas are slow to load

            samples = JsonSamples(self._opened.source, self._spec, self._options, self.rows, self.warnings)
            yield from (
                samples.of_document(self._field) if self._opened.format == "json" else samples.of_lines()
            )
            return
        for chunk in samples_of_table(self._table, self.rows):
            if self._spec.follows_a_calendar or self._table.header.finals:
                place = partial(self._place, len(self.rows) - len(chunk))
                check_requests(chunk, self._spec, place, are_live=False)
            yield chunk
        self.warnings[:0] = self._table.warnings()

    def _place(self, first: int, index: int) -> str:
        return f"row {self.rows[first + index]}"

    @cached_property
    def _opened(self) -> Opened:
        assert not isinstance(self._file, Grid)
        return Opened(self._file, self._format, self._limits, self._options, self.warnings)

    @cached_property
    def _table(self) -> Table:
        names = ResourceNames(self._spec)
        grid = self._file if isinstance(self._file, Grid) else self._opened.grid(names)
        return Table(grid, names, self._limits, self._options)
