"""What each row of a long or wide table says."""

import re
from collections.abc import Iterator
from itertools import takewhile

import msgspec

from api.formats.readers.cells import Grid, Row, column_letters, trimmed
from api.formats.readers.header import MAIN_COLUMNS, ResourceNames, read_header
from api.formats.readers.notes import Notes
from api.formats.readers.numbers import Numbers, spelling
from api.formats.readers.options import ReadOptions
from api.formats.readers.table_finals import Final
from api.formats.readers.timestamps import BARE_CLOCK, Timestamps
from api.formats.readers.totals import TOTAL, Totals, totals_row
from api.formats.readers.units import Durations, is_duration
from api.formats.readers.widths import Widths
from api.formats.schemas.fields import LARGEST_INTEGER, MAX_SECONDS
from service.core.amounts import MAX_AMOUNT, Amount
from service.core.errors import Invalid, quoted
from service.core.limits import Limits

DEFAULT_OPTION = "accept"
_SHORTENED_ID = re.compile(r"\d[.,]\d+[Ee]\+\d\d")
_TIME_OF_DAY = re.compile(r"(?i)\d\d?(?::[\d:.,]+| ?[ap]\.?m)[a-z. ]*(?:[-+][\d:]+)?")
_DATE_TITLE = re.compile(r"(?i)date|datum|day")


class Entry(msgspec.Struct, gc=False):
    """One row. None stands for an empty cell."""

    row: int
    request: str | None
    option: str | None
    value: float | None
    use: dict[str, Amount]
    position: dict[str, float]  # whichever of t, progress and time it gives
    finals: dict[str, Final]  # whichever of outcome and expected


def check_id(text: str, most_characters: int) -> None:
    if len(text) > most_characters:
        raise Invalid(f"has {len(text)} characters; the limit is {most_characters}")
    if _SHORTENED_ID.fullmatch(text):
        raise Invalid(f"{quoted(text)} is an id that a spreadsheet has cut short; export ids as text")


class Table:
    def __init__(self, grid: Grid, names: ResourceNames, limits: Limits, options: ReadOptions) -> None:
        self._grid, self._names, self.limits = grid, names, limits
        self.header = read_header(grid, names, options, limits)
        self._columns = self.header.reserved
        self._positioned = not self._columns.keys() <= MAIN_COLUMNS
        self.notes = Notes()
        self._column = 0  # of the cell being read, which an error will name
        self._numbers = Numbers(options.decimal, grid.delimiter == ",", self._numeric_cells, self.notes.add)
        zone = options.file_timezone or names.spec.timezone
        self.timestamps = Timestamps(
            options.date_order, self._times, zone, self.notes.add, unit=options.time_unit
        )
        self._durations = Durations(lambda: (text for _, text in self._numeric_cells()))
        self._last_time = "", 0.0
        self._totals = Totals(self.notes.add)
        if "resource" in self._columns:
            names.read_dates_as_in(options.date_order, lambda: (text for _, text in self.column("resource")))
        self._check_rows_above()

    def warnings(self) -> list[str]:
        dates = [title for title in self.header.unknown if _DATE_TITLE.search(title)]
        doubt = f"the times have no dates; if column {quoted((dates or [''])[0])} has them, title it 'date'"
        is_in_doubt = bool(dates) and self.timestamps.kind == "a time of day"
        return self.header.warnings() + [doubt] * is_in_doubt + self.notes.sentences()

    def column(self, name: str) -> Iterator[tuple[int, str]]:
        """A reserved column's filled cells, each after its row."""
        column = self._columns[name]
        for row, cells in self._body():
            if column < len(cells) and (text := cells[column].strip()):
                yield row, text

    def entries(self) -> Iterator[Entry]:
        fewest = 1 + max(self._columns.get(name, 0) for name in ("request", "option", "value"))
        widths, above = Widths(self.header.titles, self._grid.delimiter, self.notes, fewest), None
        for row, cells in self._body():
            self.notes.row = row
            label = self._label(cells)
            widths.fit(row, cells)
            for column in self.header.untitled:
                if cells[column].strip():
                    self.notes.add(f"column {column_letters(column)} was ignored, as it has no title")
            try:
                entry = self._entry(cells)
            except Invalid as error:
                raise error.at(self.header.place(self.notes.row, self._column)) from None
            try:
                self._totals.check(label, entry.value)
            except Invalid as error:
                raise error.at(f"row {row}") from None
            if self._grid.merged:
                self._check_merged(entry, above)
            yield (above := entry)

    def _body(self) -> Iterator[Row]:
        return (row for row in self._grid.rows() if row[0] > self.header.row)

    def _times(self) -> Iterator[str]:
        width = len(self.header.titles)
        return filter(None, (self._time_of(cells + [""] * (width - len(cells))) for _, cells in self._body()))

    def _time_of(self, cells: list[str]) -> str:
        """A time of day is joined to the date in the column beside it."""
        time = cells[self._columns["time"]].strip()
        if "date" not in self._columns or not (day := cells[self._columns["date"]].strip()):
            return time
        if bare := BARE_CLOCK.fullmatch(time):
            time = ":".join(filter(None, bare.groups()))
        if not _TIME_OF_DAY.fullmatch(time):
            self.notes.add("column 'date' was ignored, as 'time' holds no times of day")
            return time
        return f"{day.removesuffix('T00:00:00')} {time}"

    def _check_rows_above(self) -> None:
        needed = [*self._columns.values()]
        for row, cells in takewhile(lambda row: row[0] < self.header.row, self._grid.rows()):
            filled = {column for column, cell in enumerate(cells) if cell.strip()}
            number = self._columns.get("value", self._columns.get("amount"))
            is_full = number is not None and len(filled) > 2 and filled.issuperset(needed)
            if is_full and spelling(cells[number or 0].strip()).by_mark:
                detail = f"looks like data, but the header is in row {self.header.row}; move the header up"
                raise Invalid(f"row {row}: {detail}")
            self.notes.add("the text above the header was skipped", row)

    def _label(self, cells: list[str]) -> str:
        """What a row of totals would be known by."""
        column = self._columns.get("request", len(cells))
        request = cells[column].strip() if column < len(cells) else ""
        label = request or next(filter(None, map(str.strip, cells)))
        if TOTAL.fullmatch(label) and (request or self._names.find(label) is None):
            raise totals_row(label).at(f"row {self.notes.row}")
        return label

    def _check_merged(self, entry: Entry, above: Entry | None) -> None:
        is_one_request = above and entry.request is not None and entry.request == above.request
        if not is_one_request and (entry.row, column := self._columns.get("value", -1)) in self._grid.merged:
            detail = "is merged with the cell above, so it would count twice; give the rows one `request` id"
            raise Invalid(f"{self.header.place(entry.row, column)}: {detail}, or a value each")

    def _entry(self, cells: list[str]) -> Entry:
        request = self._id(cells, "request")
        if request is None and "request" in self._columns:
            raise Invalid("is empty; name the request on each of its rows")
        text = self._cell(cells, "value")
        value = self._numbers.read(text, self._column) if text else None
        use = self._long_use(cells) if "resource" in self._columns else self._wide_use(cells)
        option = self._id(cells, "option")
        if option is None and (use or value is not None):
            if "option" in self._columns:
                raise Invalid("is empty; name the option on each of its rows")
            option = DEFAULT_OPTION
        position = self._position(cells) if self._positioned else {}
        finals = self._finals(cells, use) if self.header.finals else {}
        return Entry(self.notes.row, request, option, value, use, position, finals)

    def _finals(self, cells: list[str], use: dict[str, Amount]) -> dict[str, Final]:
        finals: dict[str, Final] = {}
        for (field, part, resource), column in self.header.finals.items():
            if not (text := trimmed(cells[column])):
                continue
            self._column = column
            final = finals.setdefault(field, Final())
            if part in ("use", "amount"):
                final.use |= dict.fromkeys([resource] if resource else use, self._amount(text))
            else:
                if part == "seconds" and is_duration(text):
                    number = self._durations.seconds(text)
                else:
                    number = self._numbers.read(text, self._column, part == "share")
                final.numbers[part] = number
                if part != "value" and not 0 <= number <= (most := 1 if part == "share" else MAX_SECONDS):
                    raise Invalid(f"{quoted(text)} must be from 0 to {most:g}")
        return finals

    def _cell(self, cells: list[str], name: str) -> str:
        if (column := self._columns.get(name)) is None:
            return ""
        self._column = column
        return trimmed(cells[column])

    def _id(self, cells: list[str], name: str) -> str | None:
        text = self._cell(cells, name)
        check_id(text, self.limits.name_characters)
        return str(text) or None

    def _long_use(self, cells: list[str]) -> dict[str, Amount]:
        amount, resource = self._cell(cells, "amount"), self._cell(cells, "resource")
        if not resource:
            if amount:
                raise Invalid("is empty, but the row has an amount")
            return {}
        name = self._names.require(cells[self._column])
        self._column = self._columns["amount"]
        if not amount:
            raise Invalid(f"is empty; say how much of {quoted(name)} the option takes")
        return {name: self._amount(amount)}

    def _wide_use(self, cells: list[str]) -> dict[str, Amount]:
        use: dict[str, Amount] = {}
        for name, column in self.header.resources.items():
            if cells[column] and (text := trimmed(cells[column])):
                self._column = column
                if amount := self._amount(text):
                    use[name] = amount
        return use

    def _amount(self, text: str) -> float:
        if not 0 <= (amount := self._numbers.amount(text, self._column)) <= MAX_AMOUNT:
            raise Invalid(f"{quoted(text)} must be an amount from 0 to 1e15")
        return amount

    def _position(self, cells: list[str]) -> dict[str, float]:
        position: dict[str, float] = {}
        if text := self._cell(cells, "t"):
            t = self._numbers.read(text, self._column)
            if not (t.is_integer() and 0 <= t <= LARGEST_INTEGER):
                raise Invalid(f"{quoted(text)} must be a whole number from 0")
            position["t"] = int(t)
        if text := self._cell(cells, "progress"):
            position["progress"] = self._numbers.read(text, self._column, percent_allowed=True)
            if not 0 <= position["progress"] <= 1:
                raise Invalid(f"{quoted(text)} must be from 0 to 1, or from 0% to 100%")
        if self._cell(cells, "time") and (text := self._time_of(cells)):
            if text != self._last_time[0]:
                self._last_time = text, self.timestamps.seconds(text)
            position["time"] = self._last_time[1]
        return position

    def _numeric_cells(self) -> Iterator[tuple[int, str]]:
        named = [
            self._columns[name] for name in ("value", "amount", "t", "progress") if name in self._columns
        ]
        columns = [*named, *self.header.resources.values(), *self.header.finals.values()]
        for _, cells in self._body():
            for column in columns:
                if column < len(cells) and (text := trimmed(cells[column])):
                    yield column, text
