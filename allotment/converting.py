"""Requests as they were understood, for a look, or to send to the service."""

import gc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import islice
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import msgspec
import numpy as np

from allotment.inputs import files
from allotment.inputs.clocks import iso_times
from allotment.inputs.reading import File, Input, Reader, Side, Stored
from allotment.inputs.sheet import header_of
from api.formats.readers.cells import Grid, folded
from api.formats.readers.header import RESERVED, USE_PREFIX
from api.formats.readers.numbers import spelling
from api.formats.readers.table_finals import FIELDS
from service.core import calendar
from service.core.defaults import make_spec, with_resources
from service.core.errors import AllotmentError
from service.core.request import Option, Request
from service.core.spec import Resets, Resource, Spec, Window

if TYPE_CHECKING:  # the client is slow to load
    from allotment.client.replies import Allocator

DATES_FAMILY = "night:*"
# A smaller time is no date, but a number on some scale of the user's.
_EARLIEST_DATE = 1e8
_JUDGED_ROWS = 200
_DEFAULTS = {each.name: each.default for each in msgspec.structs.fields(Request) if not each.required}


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


def converted_for(
    allocator: "Allocator", source: Input, keywords: Mapping[str, Any], side: Side
) -> Converted:
    try:
        return _converted(Reader.of(spec_for_reading(allocator), keywords), source, side)
    except AllotmentError as error:
        raise ValueError(error.detail) from None


def spec_for_reading(allocator: "Allocator") -> Spec:
    """As much of an allocator's spec as it takes to read a table."""
    spec = make_spec(allocator.horizon, {}, problem=allocator.problem, timezone=allocator.timezone)
    resources = {
        name: Resource(resets=cast(Resets, own.resets), rolling_seconds=own.rolling_seconds)
        for name, own in allocator.resources.items()
    }
    return with_resources(spec, resources).changed(
        window=allocator.window and Window(seconds=allocator.window.seconds)
    )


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
    return dict(msgspec.to_builtins(shown([request], zone)[0]))


def shown(requests: Sequence[Request], zone: str, are_exported: bool = False) -> list[Any]:
    """As people read them: with their options last, and their times by the allocator's clock."""
    names = ("id", "time") if are_exported else _DEFAULTS  # an export gives no others
    columns = {name: list(map(attrgetter(name), requests)) for name in names}
    with suppress(ValueError):  # a time that is still text stays so
        times = np.array(columns["time"], float)
        are_dates = (times > _EARLIEST_DATE) & (times < calendar.LATEST_TIME)
        texts = np.array(columns["time"], object)
        texts[are_dates] = iso_times(times[are_dates], zone)
        columns["time"] = texts.tolist()
    stated = {name: each for name, each in columns.items() if each.count(_DEFAULTS[name]) < len(each)}
    return list(map(_shown_type(tuple(stated)), *stated.values(), map(attrgetter("options"), requests)))


@cache
def _shown_type(names: tuple[str, ...]) -> type[msgspec.Struct]:
    fields = [*((name, Any, _DEFAULTS[name]) for name in names), ("options", Any, None)]
    return msgspec.defstruct("Shown", fields, omit_defaults=True, gc=False)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Requests hold no cycles, and Python would search all of them again and again as they pile up."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _converted(reader: Reader, source: Input, side: Side | None) -> Converted:
    converted = Converted()
    with collector_paused():
        for chunk in reader.requests(source, side=side):
            converted += msgspec.to_builtins(
                shown(chunk, reader.spec.timezone, reader.recipe.has_expressions)
            )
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
