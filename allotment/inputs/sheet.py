"""The columns of a raw export that some expressions need, and what each expression comes to in each row."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain, compress, islice, takewhile
from zoneinfo import ZoneInfo

import numpy as np

from allotment.inputs import sql
from allotment.inputs.clocks import Times, instants, offsets, zone_in_title
from allotment.inputs.columns import Column, Rules
from allotment.inputs.expressions import Expression, Wanted
from api.formats.readers.cells import Block, Grid, as_cell, as_cells, folded, trimmed
from api.formats.readers.header import HEADER_WITHIN_ROWS, is_word, listed
from api.formats.readers.header import header_of as header_of
from api.formats.readers.notes import Notes
from api.formats.readers.options import ReadOptions
from api.formats.readers.totals import WITH_TOTAL, may_hold_a_total
from api.formats.readers.widths import Widths
from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid, quoted

# How databases and reports write an empty cell.
_NULLS = frozenset(("NULL", "null", "\\N", "--"))
_ROWS_OF_EVIDENCE = 1_000


class Sheet:
    """`expressions` are by the flag that gave each, which errors will name.

    Columns whose titles match `watched` are read too. `progress` hears the share that has been read.
    """

    def __init__(
        self,
        grid: Grid,
        expressions: Mapping[str, str],
        options: ReadOptions,
        zone: str,
        watched: re.Pattern[str] | None = None,
        progress: Callable[[float], object] = lambda share: None,
    ) -> None:
        self._grid, self._expressions = grid, expressions
        self._header_row, self.titles = header_of(grid, list(expressions.values()))
        self.rules = Rules(options, zone, grid.delimiter == ",", self._every_cell, Notes())
        self._trees: dict[str, sql.Node] = {}
        self.needs = {flag: self._columns_of(flag) for flag in expressions}
        wanted = [k for needs in self.needs.values() for k in needs.values()]
        wanted += [k for k, title in enumerate(self.titles) if watched and watched.search(title)]
        self.rows: list[int] = []
        self.labels: dict[int, str] = {}  # by row: its first filled cell, if that may mark a total
        self.last_row: list[str] = []
        self._cells: dict[int, list[str]] = {k: [] for k in wanted}
        self._columns: dict[int, Column] = {}
        self._read_rows(progress)

    def keep(self, flag: str) -> int:
        """The rows for which that expression is true. Gives how many others there were."""
        if flag not in self._trees:
            text = self._expressions[flag]
            self._trees[flag] = sql.parsed(sql.quoted_name(text) if self.is_column(flag) else text)
        columns = {name: self.lenient(k) for name, k in self.needs[flag].items()}
        verdicts = self._result(flag, "truth", columns).values
        # A cell that cannot be read does no harm in a row that is left out whatever it holds.
        for column in columns.values():
            for index, refusal in (column.misfits or {}).items():
                if verdicts[index] != "false":
                    raise refusal
        return self.keep_rows((verdicts == "true").tolist())

    def keep_rows(self, kept: Sequence[bool]) -> int:
        self.rows, self._columns = list(compress(self.rows, kept)), {}
        self._cells = {k: list(compress(cells, kept)) for k, cells in self._cells.items()}
        return len(kept) - len(self.rows)

    def close(self) -> None:
        """Frees the cells now. Its columns refer back to it, so they would wait for the collector."""
        self._cells, self._columns, self._grid = {}, {}, Grid(lambda: iter(()))

    def own(self, k: int) -> Column:
        if k not in self._columns:
            title = self.titles[k]
            self._columns[k] = Column(f"column {quoted(title)}", self._cells[k], self.rows, self.rules, title)
        return self._columns[k]

    def read_also(self, k: int) -> None:
        """Before any row is left out."""
        if k not in self._cells:
            rows = chain.from_iterable(block.rows for block in self._body())
            self._cells[k] = as_cells([row[k] if k < len(row) else "" for row in rows])

    def lenient(self, k: int) -> Column:
        column = self.own(k)
        del self._columns[k]
        column.misfits = {}
        return column

    def column(self, flag: str) -> Column:
        """As text."""
        found = self._read(flag, "text")
        return found if isinstance(found, Column) else self._as_column(flag, found)

    def numbers(self, flag: str) -> Floats:
        """NaN where a cell is empty, as in all that follow. A length of time counts in seconds."""
        if isinstance(found := self._read(flag, "number"), Column):
            if found.kind in ("time", "duration") and found.has_durations:
                found.note("lengths of time were counted in seconds")
                return found.seconds()
            return found.numbers()
        return self._rounded(flag, found)

    def seconds(self, flag: str) -> Floats:
        found = self._read(flag, "seconds")
        return found.seconds() if isinstance(found, Column) else self._rounded(flag, found)

    def times(self, flag: str, wanted: Wanted = "time") -> Times:
        if isinstance(found := self._read(flag, wanted), Column):
            return found.in_order()
        if found.type == "time":
            return Times(found.values)
        if found.type == "date":
            return Times(instants(found.values * DAY_SECONDS, ZoneInfo(self._zone_of(flag))), found.values)
        return self._as_column(flag, found).in_order()

    def days(self, flag: str) -> Floats:
        """Since 1970. A time has its date by the allocator's calendar."""
        seconds, days, has_dates, _ = self.times(flag, "date")
        if not has_dates:
            raise Invalid(f"{flag}: gives numbers or times of day, not dates; write them as 2030-01-31")
        return np.floor((seconds + offsets(seconds, self.rules.zone)) / DAY_SECONDS) if days is None else days

    def is_column(self, flag: str) -> bool:
        return self._title(self._expressions[flag]) is not None

    def place(self, flag: str, index: int) -> str:
        own = self._title(self._expressions[flag])
        return f"row {self.rows[index]}, {flag if own is None else self.own(own).label}"

    def is_merged(self, flag: str, index: int) -> bool:
        return any((self.rows[index], k) in self._grid.merged for k in self.needs[flag].values())

    def top(self, count: int) -> list[list[str]]:
        """The first rows, with all their cells."""
        is_near = count <= len(self._grid.top) - HEADER_WITHIN_ROWS
        rows = self._grid.top if is_near else self._grid.rows()
        body = (cells for row, cells in rows if row > self._header_row)
        return [list(map(trimmed, cells)) for cells in islice(body, count)]

    def _read(self, flag: str, wanted: Wanted) -> Column | sql.Typed:
        """Text is always a column, to be read by the rules."""
        if (own := self._title(expression := self._expressions[flag])) is not None:
            return self.own(own)
        if (number := _plain_number(expression)) is not None:
            return sql.Typed("number", np.full(len(self.rows), number))
        found = self._result(flag, wanted, {name: self.own(k) for name, k in self.needs[flag].items()})
        return self._as_column(flag, found) if found.type == "text" else found

    def _result(self, flag: str, wanted: Wanted, columns: dict[str, Column]) -> sql.Typed:
        def note(what: str) -> None:
            self.rules.notes.add(f"{flag}: {what}", 0)

        zone = self._zone_of(flag)
        try:
            return Expression(self._trees[flag], columns, wanted, zone, note).result(len(self.rows))
        except Invalid as error:
            raise (error if error.detail.startswith("row ") else error.at(flag)) from None

    def _as_column(self, flag: str, found: sql.Typed) -> Column:
        if found.type == "text":
            cells = found.values.tolist()
        else:
            cells = list(map(as_cell, self._rounded(flag, found).tolist()))
        column = Column(flag, cells, self.rows, self.rules)
        column.zone = self._zone_of(flag)
        return column

    def _zone_of(self, flag: str) -> str:
        """An expression is worked out in the zone that its columns' titles name, or else in the file's."""
        zones = {zone_in_title(self.titles[k]) for k in self.needs[flag].values()}
        return min(filter(None, zones), default=self.rules.options.file_timezone or self.rules.zone)

    def _rounded(self, flag: str, found: sql.Typed) -> Floats:
        """To fifteen digits, so that 0.1 * 3 is not charged as a little over 0.3."""
        numbers: Floats = found.values
        if len(endless := np.flatnonzero(np.isinf(numbers))):
            raise Invalid(f"{self.place(flag, endless[0])}: must be a finite number")
        are_long = (
            ~np.isnan(numbers) & (numbers != numbers.clip(-1e9, 1e9).round(6)) & (numbers != numbers.round())
        )
        numbers[are_long] = [float(f"{number:.15g}") for number in numbers[are_long].tolist()]
        return numbers

    def _columns_of(self, flag: str) -> dict[str, int]:
        expression = self._expressions[flag]
        if (own := self._title(expression)) is not None:
            return {expression: own}
        if _plain_number(expression) is not None:
            return {}
        try:
            self._trees[flag] = sql.parsed(sql.with_titles_quoted(expression, self.titles))
        except Invalid as error:
            advice = self._advice(expression, expression)
            raise Invalid(f"{flag}: {quoted(expression)} {error.detail}; {advice}") from None
        found = {name: self._title(name) for name in sql.names_in(self._trees[flag])}
        for name, column in found.items():
            if column is None:
                raise Invalid(f"{flag}: no column is titled {quoted(name)}; {self._advice(name, expression)}")
        return {name: k for name, k in found.items() if k is not None}

    def _advice(self, name: str, expression: str) -> str:
        for title in self.titles:
            if not title.isidentifier() and is_word(title) and title in expression.replace(f'"{title}"', ""):
                return f"within an expression, write {sql.quoted_name(title)} in double quotes"
        near = get_close_matches(name, self.titles, 1)
        return (
            f"did you mean {quoted(near[0])}? The" if near else "the"
        ) + f" columns are {listed(self.titles)}"

    def _title(self, text: str) -> int | None:
        exact = [k for k, title in enumerate(self.titles) if title == text]
        found = exact or [k for k, title in enumerate(self.titles) if folded(title) == folded(text)]
        if len(found) > 1 and text.strip():
            raise Invalid(f"row {self._header_row}: several columns are titled {quoted(text)}; rename one")
        return found[0] if len(found) == 1 else None

    def _read_rows(self, progress: Callable[[float], object]) -> None:
        widths = Widths(self.titles, self._grid.delimiter, self.rules.notes)
        for row, _ in takewhile(lambda row: row[0] < self._header_row, self._grid.top):
            self.rules.notes.add("the text above the header was skipped", row)
        is_csv = self._grid.is_text and self._grid.delimiter is not None
        for block in self._body():
            widths.fit_all(block)
            self.rows += block.numbers
            firsts = as_cells(block.column(0), is_csv)
            for k, column in self._cells.items():
                cells = as_cells(block.column(k), is_csv) if k else firsts
                is_plain = not any(map("".join(cells).__contains__, "Nn-")) or _NULLS.isdisjoint(cells)
                column += cells if is_plain else ["" if c in _NULLS else c for c in cells]
            if not all(firsts) or may_hold_a_total("\n".join(firsts)):
                for row, cells in zip(block.numbers, block.rows, strict=True):
                    if WITH_TOTAL.search(
                        label := next(filter(None, map(str.strip, map(as_cell, cells))), "")
                    ):
                        self.labels[row] = label
            progress(self._grid.share_read())
        self.last_row = as_cells(block.rows[-1]) if self.rows else []

    def _body(self) -> Iterator[Block]:
        blocks = (block.below(self._header_row) for block in self._grid.blocks())
        return (block for block in blocks if block.numbers)

    def _every_cell(self) -> Iterator[tuple[int, str]]:
        """What may settle a doubtful cell: the needed columns, and the top of all the others."""
        for k, cells in self._cells.items():
            yield from ((k, cell) for cell in dict.fromkeys(cells) if cell)
        for cells in self.top(_ROWS_OF_EVIDENCE):
            yield from ((k, cell) for k, cell in enumerate(cells) if k not in self._cells and cell)


def _plain_number(expression: str) -> float | None:
    with suppress(ValueError):
        if math.isfinite(number := float(expression)):
            return number
    return None
