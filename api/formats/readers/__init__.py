"""Samples from files as people save them, read a chunk at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import BinaryIO

from api.formats.readers.detection import format_of_file
from api.formats.readers.grids import open_grid
from api.formats.readers.header import ResourceNames
from api.formats.readers.json_samples import document_samples, ndjson_samples
from api.formats.readers.options import Format, ReadOptions, charset_of_media_type, format_of_media_type
from api.formats.readers.source import Source
from api.formats.readers.table import Table
from api.formats.readers.table_samples import samples_of_table
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.request import Request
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
        file: BinaryIO,
        format: Format,
        spec: Spec,
        limits: Limits,
        options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
        field: str | None = "samples",
        progress: Callable[[float], object] = lambda share: None,
    ) -> None:
        self._file, self._format, self._spec, self._limits = file, format, spec, limits
        self._options, self._field, self._progress = options, field, progress
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[list[Request]]:
        count = 0
        for chunk in self._chunks():
            count += len(chunk)
            if count > self._limits.samples:
                raise TooLarge(
                    f"there are more {self._field or 'samples'} than the limit of {self._limits.samples}"
                )
            self._progress(self._source.share_read)
            yield chunk

    def check_header(self) -> None:
        """Refuse a table with a column that looks like a typo. Iterating only warns of it."""
        if self._format in ("csv", "xlsx") and (typos := self._table.header.typos):
            raise Invalid(f"row {self._table.header.row}: {typos[0]}", "unknown_resource")

    def _chunks(self) -> Iterator[list[Request]]:
        if self._format == "json":
            yield from document_samples(self._source, self._spec, self._options, self._field)
        elif self._format == "ndjson":
            yield from ndjson_samples(self._source, self._spec, self._options)
        else:
            yield from samples_of_table(self._table)
            self.warnings[:0] = self._table.warnings()

    @cached_property
    def _source(self) -> Source:
        source = Source(self._file, self._limits, self._options.encoding)
        source.check_size()
        return source

    @cached_property
    def _table(self) -> Table:
        names = ResourceNames(self._spec)
        grid = open_grid(self._source, self._format, names, self._options, self.warnings)
        return Table(grid, names, self._limits, self._options)
