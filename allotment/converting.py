"""Requests as they were understood, for a look, or to send to the service."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

import msgspec

from allotment.client.replies import Allocator
from allotment.inputs import files
from allotment.inputs.reading import File, Input, Reader, Side, Stored
from allotment.inputs.sheet import header_of
from api.formats.readers.cells import Grid, folded
from api.formats.readers.header import RESERVED, USE_PREFIX
from api.formats.readers.numbers import spelling
from api.formats.readers.table_finals import FIELDS
from service.core import calendar
from service.core.defaults import make_spec
from service.core.errors import AllotmentError
from service.core.request import Option, Request
from service.core.spec import Resource, Spec

DATES_FAMILY = "night:*"
# A smaller time is no date, but a number on some scale of the user's.
_EARLIEST_DATE = 1e8
_JUDGED_ROWS = 200


class Converted(list[dict[str, Any]]):
    """Requests in the shape that the API takes. `warnings` says what was skipped or assumed."""

    warnings: list[str]


def convert(source: Input, spec: File | Mapping[str, Any] | None = None, **keywords: Any) -> Converted:
    """The requests of a file or a frame. It takes `backtest`'s keywords. Bad input raises ValueError."""
    try:
        reader = Reader.of(make_spec(0, {}) if spec is None else files.spec_of(spec), keywords)
        if spec is None:
            source = list(source) if isinstance(source, Iterator) else source  # it is read twice
            reader.spec = guessed_spec(reader, source)
        return _converted(reader, source, None)
    except AllotmentError as error:
        raise ValueError(error.detail) from None


def converted_for(allocator: Allocator, source: Input, keywords: Mapping[str, Any], side: Side) -> Converted:
    try:
        return _converted(Reader.of(spec_for_reading(allocator), keywords), source, side)
    except AllotmentError as error:
        raise ValueError(error.detail) from None


def spec_for_reading(allocator: Allocator) -> Spec:
    """As much of an allocator's spec as it takes to read a table."""
    resources = dict.fromkeys(allocator.resources, Resource())
    return make_spec(allocator.horizon, resources, problem=allocator.problem, timezone=allocator.timezone)


def guessed_spec(reader: Reader, source: Input) -> Spec:
    """With the resources that the flags name, or else those that the input seems to have."""
    recipe = reader.recipe
    names = [*(recipe.use or ()), *(recipe.final or ()), *[DATES_FAMILY] * (recipe.from_date is not None)]
    if not names:
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = Stored(stack.enter_context(files.on_disk(os.fspath(source))))
            as_table = Reader.of(reader.spec, reader.options.model_dump() | {"where": "true"})
            with suppress(AllotmentError):  # the reading itself will report it
                names = _resources_in(grid) if (grid := as_table.grid_of(source, stack)) else []
    return make_spec(0, dict.fromkeys(names, Resource()), timezone=reader.spec.timezone)


def plain(request: Request, zone: str) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(request)
    if isinstance(request.time, float) and _EARLIEST_DATE < request.time < calendar.LATEST_TIME:
        fields["time"] = calendar.as_datetime(request.time, zone).isoformat()
    options = fields.pop("options")
    return {name: given for name, given in fields.items() if given is not None} | {"options": options}


def _converted(reader: Reader, source: Input, side: Side | None) -> Converted:
    chunks = reader.requests(source, side=side)
    converted = Converted(plain(request, reader.spec.timezone) for chunk in chunks for request in chunk)
    converted.warnings = reader.warnings
    return converted


def _resources_in(grid: Grid) -> list[str]:
    header_row, titles = header_of(grid, list(RESERVED))
    keys = list(map(folded, titles))

    def column(k: int) -> Iterator[str]:
        return (
            cell
            for row, cells in grid.rows()
            if row > header_row and (cell := "".join(cells[k : k + 1]).strip())
        )

    if "options" in keys:
        return list(dict.fromkeys(name for cell in column(keys.index("options")) for name in _used_in(cell)))
    if {"resource", "amount"} <= set(keys):
        return list(dict.fromkeys(column(keys.index("resource"))))
    return [
        title.removeprefix(USE_PREFIX)
        for k, (title, key) in enumerate(zip(titles, keys, strict=True))
        if key not in {*RESERVED, "", "id", "date"}
        and key.partition(".")[0] not in FIELDS
        and all(spelling(cell).by_mark for cell in islice(column(k), _JUDGED_ROWS))
    ]


def _used_in(options: str) -> Iterator[str]:
    with suppress(msgspec.MsgspecError):
        for option in msgspec.json.decode(options, type=list[Option]):
            yield from option.use
            for final in (option.outcome, option.expected):
                yield from (final and final.use) or ()
