"""The columns of a raw export that some expressions need, and what each expression comes to in each row."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from itertools import compress, islice, product

from allotment.inputs import sql
from allotment.inputs.columns import Column, Rules
from api.formats.readers.cells import Grid, as_cell, folded, trimmed
from api.formats.readers.header import header_of as header_of
from api.formats.readers.header import is_word, listed
from api.formats.readers.notes import Notes
from api.formats.readers.options import ReadOptions
from api.formats.readers.totals import TOTAL
from service.core.errors import Invalid, quoted

# How databases write an empty cell.
_NULLS = ("NULL", "null", "\\N")
_ROWS_OF_EVIDENCE = 1_000


class Sheet:
    """`expressions` are by the flag that gave each, which errors will name."""

    def __init__(self, grid: Grid, expressions: Mapping[str, str], options: ReadOptions, zone: str) -> None:
        self._grid, self._expressions = grid, expressions
        self._header_row, self.titles = header_of(grid, list(expressions.values()))
        self.rules = Rules(options, zone, grid.delimiter == ",", self._every_cell, Notes())
        self._needs = {flag: self._columns_of(flag) for flag in expressions}
        self.rows: list[int] = []
        self.labels: list[str] = []  # each row's first filled cell, if that may mark a total
        self._cells: dict[int, list[str]] = {k: [] for needs in self._needs.values() for k in needs.values()}
        self._read_rows()

    def keep(self, flag: str) -> int:
        """The rows for which that expression is true. Gives how many others there were."""
        expression = self._expressions[flag]
        if self._title(expression) is not None:
            expression = sql.quoted_name(expression)
        kept = [cell == "true" for cell in self._evaluate(flag, f"({expression}\n)::BOOLEAN")]
        self.rows, self.labels = list(compress(self.rows, kept)), list(compress(self.labels, kept))
        self._cells = {k: list(compress(cells, kept)) for k, cells in self._cells.items()}
        return len(kept) - len(self.rows)

    def column(self, flag: str) -> Column:
        expression = self._expressions[flag]
        if (own := self._title(expression)) is not None:
            return self._own(own)
        number = _plain_number(expression)
        cells = self._evaluate(flag, expression) if number is None else [as_cell(number)] * len(self.rows)
        return Column(flag, cells, self.rows, self.rules)

    def is_merged(self, flag: str, index: int) -> bool:
        return any(self._grid.is_merged(self.rows[index], k) for k in self._needs[flag].values())

    def _own(self, column: int) -> Column:
        return Column(f"column {quoted(self.titles[column])}", self._cells[column], self.rows, self.rules)

    def _evaluate(self, flag: str, expression: str) -> list[str]:
        """Tries the columns' narrowest types first, and then wider ones."""
        failures = []
        for is_wide, for_sums in product((False, True), repeat=2):
            columns = {name: self._own(k).typed(for_sums, is_wide) for name, k in self._needs[flag].items()}
            try:
                return sql.evaluate(expression, columns, len(self.rows), self.rules.zone)
            except sql.Mismatch as error:
                failures.append(error.detail)
            except Invalid as error:
                raise error.at(flag) from None
        kinds = ", ".join(f"{sql.quoted_name(name)} as {typed.type}" for name, typed in columns.items())
        raise Invalid(f"{flag}: {failures[1]}{f' It read {kinds}.' if kinds else ''}")

    def _columns_of(self, flag: str) -> dict[str, int]:
        expression = self._expressions[flag]
        if (own := self._title(expression)) is not None:
            return {expression: own}
        if _plain_number(expression) is not None:
            return {}
        try:
            found = {name: self._title(name) for name in sql.columns_in(expression)}
        except Invalid as error:
            raise Invalid(
                f"{flag}: {quoted(expression)} {error.detail}; {self._advice(expression, expression)}"
            ) from None
        for name, column in found.items():
            if "." in name and column is not None and sql.quoted_name(name) not in expression:
                raise Invalid(f"{flag}: {self._advice(name, expression)}")
            if column is None:
                raise Invalid(f"{flag}: no column is titled {quoted(name)}; {self._advice(name, expression)}")
        # SQL tells no letter case apart.
        return {name.lower() if name.isascii() else name: k for name, k in found.items() if k is not None}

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

    def _read_rows(self) -> None:
        width, notes = len(self.titles), self.rules.notes
        filled_width = max(k + 1 for k, title in enumerate(self.titles) if title)
        for row, cells in self._grid.rows():
            if row < self._header_row:
                notes.add("the text above the header was skipped", row)
            if row <= self._header_row:
                continue
            if len(cells) > width and any(map(str.strip, cells[width:])):
                advice = f"put quotes round any cell that holds {self._grid.delimiter!r}"
                raise Invalid(
                    f"row {row}: has {len(cells)} cells, but the header has {width}; {advice}", "ragged_row"
                )
            if len(cells) < filled_width:
                notes.add("rows with fewer cells than the header were read as if the last were empty", row)
                cells += [""] * (width - len(cells))
            self.rows.append(row)
            label = next(filter(None, map(str.strip, cells)), "")
            self.labels.append(label if " " in label or TOTAL.fullmatch(label) else "")
            for k, column in self._cells.items():
                cell = trimmed(cells[k])
                column.append("" if cell in _NULLS else cell)

    def _every_cell(self) -> Iterator[tuple[int, str]]:
        """What may settle a doubtful cell: the needed columns, and the top of all the others."""
        yield from ((k, cell) for k, cells in self._cells.items() for cell in cells if cell)
        body = (cells for row, cells in self._grid.rows() if row > self._header_row)
        for cells in islice(body, _ROWS_OF_EVIDENCE):
            yield from ((k, trimmed(cell)) for k, cell in enumerate(cells) if k not in self._cells and cell)


def _plain_number(expression: str) -> float | None:
    with suppress(ValueError):
        if math.isfinite(number := float(expression)):
            return number
    return None
