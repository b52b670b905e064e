"""Rows from records, which JSON holds or a program gives."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from api.formats.parsing import parse_json
from api.formats.readers.cells import Grid, Row, as_cell
from api.formats.readers.json_items import Document, ndjson_items
from api.formats.readers.options import Format
from api.formats.readers.source import Source
from service.core.errors import Invalid


def json_grid(source: Source, format: Format) -> Grid:
    items = ndjson_items(source) if format == "ndjson" else Document(source, None).items()
    return records_grid(_parsed(items, first=format == "json"))


def records_grid(numbered: Iterable[tuple[int, object]]) -> Grid:
    """Each key is a column. One inside an object is titled `outer.inner`."""
    records = []
    for number, record in numbered:
        if not isinstance(record, Mapping):
            raise Invalid(f"row {number}: must be an object")
        records.append((number, dict(_flattened(record, ""))))
    titles = list(dict.fromkeys(title for _, record in records for title in record))

    def rows() -> Iterator[Row]:
        yield 0, titles
        for number, record in records:
            yield number, [as_cell(record.get(title)) for title in titles]

    return Grid(rows)


def _flattened(record: Mapping[Any, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _parsed(items: Iterable[tuple[int, bytes]], first: int) -> Iterator[tuple[int, object]]:
    for number, item in items:
        try:
            yield number + first, parse_json(item)
        except Invalid as error:
            raise error.at(f"row {number + first}") from None
