"""Requests from any input: a file in any format, a frame, or data in memory."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from itertools import compress
from pathlib import Path
from typing import Any, Literal, Protocol, TypeGuard

from allotment.inputs import files
from allotment.inputs.advice import flags_to_add
from allotment.inputs.exports import Export, expressions_of
from allotment.inputs.frames import frame_grid, is_parquet, parquet_grid, records_grid
from allotment.inputs.recipe import Recipe
from allotment.inputs.sheet import header_of
from api.formats.parsing import validate
from api.formats.readers import Reading, ReadOptions, format_of_file
from api.formats.readers.cells import Grid, as_cell
from api.formats.readers.epochs import NUMBER
from api.formats.readers.header import OtherColumns, ResourceNames
from api.formats.readers.opening import Opened
from api.formats.readers.timestamps import COMPACT, Timestamps
from service.core.errors import Invalid
from service.core.limits import Limits
from service.core.request import Request
from service.core.spec import Spec


@dataclass(frozen=True)
class Stored:
    """A file that `files.on_disk` has given, and that labels its errors."""

    path: Path


class Frame(Protocol):
    """Of pandas or Polars."""

    @property
    def columns(self) -> Any: ...


File = str | os.PathLike[str]
Input = File | Stored | Frame | Iterable[Mapping[str, Any]]
Side = Literal["before", "after"]
# Other JSON holds records with titles of their own.
_REQUESTS = re.compile(rb'"(?:options?|samples|requests)"\s*:\s*\[|\A[^"]*\Z')


@dataclass
class Reader:
    spec: Spec
    options: ReadOptions
    recipe: Recipe
    warnings: list[str] = field(default_factory=list)
    progress: Callable[[float], object] = lambda share: None  # hears the share of an input that is read
    time_unit: str | None = "seconds"  # of the input read last, if its times are numbers

    @classmethod
    def of(cls, spec: Spec, keywords: Mapping[str, Any]) -> "Reader":
        rest = dict(keywords)
        recipe = Recipe.taken_from(rest)
        return cls(spec, validate(ReadOptions, rest, Limits()), recipe)

    def requests(
        self, given: Input, field: str = "samples", side: Side | None = None
    ) -> Iterator[list[Request]]:
        """In chunks. With a split, `side` takes only those on one side of it."""
        return (chunk for _, chunk in self._chunks(given, field, side))

    def numbered(
        self, given: Input, field: str = "samples", side: Side | None = None
    ) -> Iterator[list[tuple[int, Request]]]:
        """Each request after its row."""
        return (list(zip(*chunk, strict=True)) for chunk in self._chunks(given, field, side))

    def _chunks(
        self, given: Input, field: str, side: Side | None
    ) -> Iterator[tuple[Sequence[int], list[Request]]]:
        count = 0
        with self.opened(given, field) as reading:
            for chunk in reading:
                rows: Sequence[int] = reading.rows[count : count + len(chunk)]
                count += len(chunk)
                self.time_unit = reading.time_unit
                if side and (split := self.split_time) is not None:
                    from service.backtest.one_log import is_before  # slow to load

                    kept = [is_before(each, split) == (side == "before") for each in chunk]
                    rows, chunk = list(compress(rows, kept)), list(compress(chunk, kept))
                if chunk:
                    yield rows, chunk
        name = f"{files.label(os.fspath(given))}: " if _is_named(given) else ""
        self.warnings.extend(name + warning for warning in reading.warnings)

    @property
    def split_time(self) -> float | None:
        if self.recipe.split is None:
            return None
        # A number is taken as it is, where the input's own numbers were.
        unit = self.options.time_unit or (self.time_unit if self.time_unit == "seconds" else None)
        text = as_cell(self.recipe.split)
        unit = unit if NUMBER.fullmatch(text) and not COMPACT.fullmatch(text) else None
        try:
            return Timestamps(self.options.date_order, lambda: [text], self.spec.timezone, unit=unit).seconds(
                text
            )
        except Invalid as error:
            raise error.at("--split") from None

    @contextmanager
    def opened(self, given: Input, field: str = "samples") -> Iterator[Reading | Export]:
        """Someone is there to answer, so a column that looks like a typo is refused."""
        with ExitStack() as stack:
            if _is_named(given):
                given = Stored(stack.enter_context(files.on_disk(os.fspath(given))))
            grid = self.grid_of(given, stack)
            if grid and self.recipe.has_expressions:
                yield Export(grid, self.spec, self.options, self.recipe, self.progress)
                return
            if grid:
                reading = Reading(grid, "csv", self.spec, Limits(), self.options, progress=self.progress)
                try:
                    reading.check_header()
                except OtherColumns as error:
                    advice = flags_to_add(header_of(grid, [])[1], self.spec)
                    lack = "" if error.code == "no_header" else f"{error.detail.partition(';')[0]}, so "
                    raise Invalid(lack.removeprefix("row 0: ") + advice, error.code) from None
            elif isinstance(given, Stored):
                file = stack.enter_context(given.path.open("rb"))
                reading = Reading(
                    file, format_of_file(given.path), self.spec, Limits(), self.options, None, self.progress
                )
            else:
                from allotment.client.bodies import encode  # slow to load

                data = BytesIO(encode({field: list(given)}))  # type: ignore[arg-type]
                reading = Reading(data, "json", self.spec, Limits(), self.options, field)
            yield reading

    def grid_of(self, given: Input, stack: ExitStack) -> Grid | None:
        """None for requests as the API takes them."""
        if not isinstance(given, Stored):
            from allotment.client.bodies import is_frame  # slow to load

            if is_frame(given):
                return frame_grid(given)
            return records_grid(enumerate(given, 1)) if self.recipe.has_expressions else None  # type: ignore[arg-type]
        if is_parquet(given.path):
            return parquet_grid(given.path)
        file = stack.enter_context(given.path.open("rb"))
        opened = Opened(file, format_of_file(given.path), Limits(), self.options, self.warnings)
        if (
            opened.is_json
            and not self.recipe.has_expressions
            and _REQUESTS.search(opened.source.head.replace(b"\0", b""))
        ):
            return None
        return opened.grid(ResourceNames(self.spec), " ".join(expressions_of(self.recipe).values()))


def _is_named(given: Input) -> TypeGuard[File]:
    return isinstance(given, str | os.PathLike)
