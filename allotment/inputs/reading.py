"""Requests from any input: a file in any format, a frame, or data in memory."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, Literal, TypeGuard

from allotment.client.bodies import Frame, encode, is_frame
from allotment.inputs import files
from allotment.inputs.advice import flags_to_add
from allotment.inputs.exports import Export
from allotment.inputs.frames import frame_grid, is_parquet, parquet_grid, records_grid
from allotment.inputs.recipe import Recipe
from allotment.inputs.sheet import header_of
from api.formats.parsing import validate
from api.formats.readers import Reading, ReadOptions, format_of_file
from api.formats.readers.cells import Grid, as_cell
from api.formats.readers.header import OtherColumns, ResourceNames
from api.formats.readers.opening import Opened
from api.formats.readers.timestamps import Timestamps
from service.backtest.one_log import is_before
from service.core.errors import Invalid
from service.core.limits import Limits
from service.core.request import Request
from service.core.spec import Spec


@dataclass(frozen=True)
class Stored:
    """A file that `files.on_disk` has given, and that labels its errors."""

    path: Path


File = str | os.PathLike[str]
Input = File | Stored | Frame | Iterable[Mapping[str, Any]]
Side = Literal["before", "after"]


@dataclass
class Reader:
    spec: Spec
    options: ReadOptions
    recipe: Recipe
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, spec: Spec, keywords: Mapping[str, Any]) -> "Reader":
        rest = dict(keywords)
        recipe = Recipe.taken_from(rest)
        return cls(spec, validate(ReadOptions, rest, Limits()), recipe)

    def requests(
        self, given: Input, field: str = "samples", side: Side | None = None
    ) -> Iterator[list[Request]]:
        """In chunks. With a split, `side` takes only those on one side of it."""
        for chunk in self.numbered(given, field, side):
            yield [request for _, request in chunk]

    def numbered(
        self, given: Input, field: str = "samples", side: Side | None = None
    ) -> Iterator[list[tuple[int, Request]]]:
        """Each request after its row."""
        split, count = self.split_time if side else None, 0
        with self.opened(given, field) as reading:
            for chunk in reading:
                numbered = list(zip(reading.rows[count : count + len(chunk)], chunk, strict=True))
                count += len(chunk)
                if split is not None:
                    numbered = [each for each in numbered if is_before(each[1], split) == (side == "before")]
                if numbered:
                    yield numbered
        name = f"{files.label(os.fspath(given))}: " if _is_named(given) else ""
        self.warnings.extend(name + warning for warning in reading.warnings)

    @property
    def split_time(self) -> float | None:
        if self.recipe.split is None:
            return None
        try:
            return Timestamps(self.options.date_order, list, self.spec.timezone).seconds(
                as_cell(self.recipe.split)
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
                yield Export(grid, self.spec, self.options, self.recipe)
                return
            if grid:
                reading = Reading(grid, "csv", self.spec, Limits(), self.options)
                try:
                    reading.check_header()
                except OtherColumns as error:
                    advice = flags_to_add(header_of(grid, [])[1], self.spec)
                    lack = "" if error.code == "no_header" else f"{error.detail.partition(';')[0]}, so "
                    raise Invalid(lack + advice, error.code) from None
            elif isinstance(given, Stored):
                file = stack.enter_context(given.path.open("rb"))
                reading = Reading(file, format_of_file(given.path), self.spec, Limits(), self.options, None)
            else:
                data = BytesIO(encode({field: list(given)}))  # type: ignore[arg-type]
                reading = Reading(data, "json", self.spec, Limits(), self.options, field)
            yield reading

    def grid_of(self, given: Input, stack: ExitStack) -> Grid | None:
        """None for requests as the API takes them."""
        if is_frame(given):
            return frame_grid(given)
        if not isinstance(given, Stored):
            return records_grid(enumerate(given, 1)) if self.recipe.has_expressions else None  # type: ignore[arg-type]
        if is_parquet(given.path):
            return parquet_grid(given.path)
        file = stack.enter_context(given.path.open("rb"))
        opened = Opened(file, format_of_file(given.path), Limits(), self.options, self.warnings)
        is_table = self.recipe.has_expressions or not opened.is_json
        return opened.grid(ResourceNames(self.spec)) if is_table else None


def _is_named(given: Input) -> TypeGuard[File]:
    return isinstance(given, str | os.PathLike)
