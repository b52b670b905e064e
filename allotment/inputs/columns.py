"""A column of an export, read by the rules of docs/reference/files.md: as numbers, as times, or as text."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, time
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from allotment.inputs.sql import Typed
from api.formats.readers.cells import StoredNumber
from api.formats.readers.notes import Notes
from api.formats.readers.numbers import Numbers, spelling
from api.formats.readers.options import ReadOptions
from api.formats.readers.timestamps import Timestamps
from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid

Value = TypeVar("Value")

# A column is of the kind that most of its first so many different cells are.
_JUDGED_CELLS = 200
_LONGEST_WHOLE_NUMBER = 15


class Rules(NamedTuple):
    """What the columns of one file share."""

    options: ReadOptions
    zone: str
    is_comma_delimited: bool
    every_cell: Callable[[], Iterator[tuple[int, str]]]  # each after its column
    notes: Notes


class Column:
    def __init__(self, label: str, cells: Sequence[str], rows: Sequence[int], rules: Rules) -> None:
        self.label, self.cells, self._rows, self._rules = label, cells, rows, rules

    def refusal(self, index: int, detail: str) -> Invalid:
        return Invalid(f"row {self._rows[index]}, {self.label}: {detail}")

    def numbers(self, may_be_percent: bool = False) -> list[float | None]:
        rules, own = self._rules, -1

        def evidence() -> Iterator[tuple[int, str]]:
            yield from ((own, cell) for cell in self._filled())
            yield from rules.every_cell()

        numbers = Numbers(rules.options.decimal, rules.is_comma_delimited, evidence, rules.notes.add)
        return self._each(lambda cell: numbers.read(cell, own, may_be_percent))

    def times(self) -> list[float | None]:
        return self._times(self._timestamps())

    def days(self) -> list[int | None]:
        """As ordinals."""
        day = cache(self._timestamps().day)
        return self._each(lambda cell: day(cell).toordinal())

    def typed(self, for_sums: bool, is_wide: bool) -> Typed:
        """Digits that may be an id stay text, and whole numbers short, unless asked otherwise."""
        judged = list(islice(dict.fromkeys(self._filled()), _JUDGED_CELLS))
        numeric = [cell for cell in judged if spelling(cell).by_mark]
        if 2 * len(numeric) > len(judged) and (for_sums or not self._may_be_ids()):
            numbers = self.numbers(may_be_percent=True)
            if not all(number.is_integer() and abs(number) < 2**53 for number in numbers if number):
                return Typed("DOUBLE", numbers)
            # A date takes only an INTEGER, but products of those overflow.
            largest = max(map(abs, filter(None, numbers)), default=0)
            kind = "INTEGER" if largest < 2**31 and not is_wide else "BIGINT"
            return Typed(kind, [None if number is None else int(number) for number in numbers])
        if 2 * sum(map(_is_time, set(judged) - set(numeric))) > len(judged):
            return self._typed_times()
        return Typed("VARCHAR" if judged else "INTEGER", [cell or None for cell in self.cells])

    def _may_be_ids(self) -> bool:
        cells = {cell for cell in self._filled() if type(cell) is not StoredNumber}
        digits = {cell for cell in cells if cell.isdecimal()}
        if any(spelling(cell).by_mark for cell in cells - digits):
            return False
        is_padded = any(
            len(cell) > _LONGEST_WHOLE_NUMBER or (cell[0] == "0" and len(cell) > 1) for cell in digits
        )
        return is_padded or digits != cells

    def _typed_times(self) -> Typed:
        timestamps, zone = self._timestamps(), ZoneInfo(self._rules.zone)
        times = self._times(timestamps)
        if timestamps.kind == "a time of day":
            clock = [
                None if at is None else datetime.fromtimestamp(at % DAY_SECONDS, UTC).time() for at in times
            ]
            return Typed("TIME", clock)
        local = {at: datetime.fromtimestamp(at, zone) for at in set(times) if at is not None}
        is_date = all(moment.time() == time() for moment in local.values())
        shown = {
            at: str(moment.date() if is_date else moment.astimezone(UTC)) for at, moment in local.items()
        }
        return Typed(
            "DATE" if is_date else "TIMESTAMPTZ", [None if at is None else shown[at] for at in times]
        )

    def _times(self, timestamps: Timestamps) -> list[float | None]:
        known: dict[str, float] = {}

        def seconds(cell: str) -> float:
            if cell not in known or timestamps.kind == "a time of day":
                known[cell] = timestamps.seconds(cell)
            return known[cell]

        return self._each(seconds)

    def _timestamps(self) -> Timestamps:
        rules = self._rules

        def others() -> set[str]:
            return {cell for _, cell in rules.every_cell()}

        return Timestamps(
            rules.options.date_order, self._filled, rules.zone, rules.notes.add, lambda: sorted(others())
        )

    def _filled(self) -> Iterator[str]:
        return filter(None, self.cells)

    def _each(self, read: Callable[[str], Value]) -> list[Value | None]:
        values: list[Value | None] = []
        notes = self._rules.notes
        for row, cell in zip(self._rows, self.cells, strict=True):
            notes.row = row
            try:
                values.append(read(cell) if cell else None)
            except Invalid as error:
                raise error.at(f"row {notes.row}, {self.label}") from None
        return values


def _is_time(cell: str) -> bool:
    try:
        Timestamps(None, list).seconds(cell)
    except Invalid as error:
        return error.code == "ambiguous_date"
    return True
