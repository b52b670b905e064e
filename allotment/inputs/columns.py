"""A column of an export, read whole by the rules for cells: as numbers, times, lengths of time or text."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, tzinfo
from fractions import Fraction
from functools import cache, cached_property
from itertools import chain, count, islice
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from allotment.inputs import clocks
from allotment.inputs.clocks import Times
from api.formats.readers import epochs, units
from api.formats.readers.cells import StoredNumber
from api.formats.readers.notes import Notes
from api.formats.readers.numbers import Numbers, spelling
from api.formats.readers.options import ReadOptions
from api.formats.readers.times_of_day import Midnights
from api.formats.readers.timestamps import Timestamps
from api.formats.readers.totals import WITH_TOTAL
from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid

Kind = Literal["empty", "truth", "number", "amount", "time", "duration", "text"]

# A column is of the kind that most of its first so many different cells are.
_JUDGED_CELLS = 200
_LONGEST_WHOLE_NUMBER = 15
# How schedulers, frames, MySQL and Go say that there is no such time.
_NO_TIME = frozenset(
    {"", "-", "n/a", "none", "unknown", "nat", "nan", "<none>", "<nil>", "unlimited", "partition_limit"}
    | {"0000-00-00", "0000-00-00 00:00:00", "0001-01-01t00:00:00z", "0001-01-01 00:00:00 +0000 utc"}
)
_DATE = re.compile(r"\b\d\d?[./-]\d\d?[./-]\d{2,4}\b")


class Rules(NamedTuple):
    """What the columns of one file share."""

    options: ReadOptions
    zone: str  # the allocator's
    is_comma_delimited: bool
    every_cell: Callable[[], Iterator[tuple[int, str]]]  # each after its column
    notes: Notes


class Column:
    """A cell of another kind than is asked for is refused, unless `misfits` is a dict to gather it in."""

    def __init__(
        self, label: str, cells: Sequence[str], rows: Sequence[int], rules: Rules, title: str = ""
    ) -> None:
        self.label, self.cells, self.title, self._rows, self._rules = label, cells, title, rows, rules
        self.misfits: dict[int, Invalid] | None = None
        self._numbers: dict[tuple[bool, bool], Floats] = {}

    def refusal(self, index: int, detail: str, code: str | None = None) -> Invalid:
        return Invalid(f"row {self._rows[index]}, {self.label}: {detail}", code)

    def like(self, cell: str) -> "Column":
        return Column(f"the text beside {self.label}", [cell], self._rows[:1], self._rules)

    def note(self, what: str) -> None:
        self._rules.notes.add(f"{self.label}: {what}", 0)

    @cached_property
    def kind(self) -> Kind:
        judged = [cell for cell in self._judged if not WITH_TOTAL.search(cell)] or self._judged
        if {cell.lower() for cell in judged} <= {"true", "false"}:
            return "truth" if judged else "empty"
        words = [cell for cell in judged if not spelling(cell).by_mark]
        amounts = sum(units.split_unit(cell) is not None for cell in words)
        timed = [cell for cell in words if cell.lower() not in _NO_TIME]
        durations, times = sum(map(units.is_duration, timed)), sum(map(_is_time, timed))
        if 2 * (len(judged) - len(words) + amounts) > len(judged) and (durations <= amounts or not amounts):
            return "amount" if amounts else "number"
        if 2 * max(times, durations) > len(judged) - len(words) + len(timed):
            return "time" if times >= durations else "duration"
        return "text"

    @property
    def has_durations(self) -> bool:
        """Such as 5m and 01:30:00, which may also be an amount and a time of day."""
        return 2 * sum(map(units.is_duration, self._judged)) > len(self._judged) or self.kind == "duration"

    @cached_property
    def zone(self) -> str:
        """Of its times that state none."""
        return clocks.zone_in_title(self.title) or self._rules.options.file_timezone or self._rules.zone

    @cached_property
    def has_long_digits(self) -> bool:
        """More than a double holds."""
        is_long = max(map(len, self._distinct), default=0) > _LONGEST_WHOLE_NUMBER
        return is_long and all(cell.removeprefix("-").isdecimal() for cell in self._distinct)

    @cached_property
    def may_be_ids(self) -> bool:
        cells = {cell for cell in self._distinct if type(cell) is not StoredNumber}
        digits = set(filter(str.isdecimal, cells))
        if any(spelling(cell).by_mark for cell in cells - digits):
            return False
        is_padded = any(cell[0] == "0" and len(cell) > 1 for cell in digits)
        return is_padded or digits != cells or self.has_long_digits

    def numbers(self, may_be_percent: bool = False, may_have_units: bool = True) -> Floats:
        """NaN where a cell is empty, as in all that follow."""
        if (asked := (may_be_percent, may_have_units)) in self._numbers:
            return self._numbers[asked].copy()
        rules, own = self._rules, -1

        def evidence() -> Iterator[tuple[int, str]]:
            return chain(((own, cell) for cell in self._filled()), rules.every_cell())

        reader = Numbers(rules.options.decimal, rules.is_comma_delimited, evidence, self.note)
        numbers = reader.read_alike(self.cells, own)
        read = reader.amount if may_have_units else reader.read
        self._complete(numbers, lambda cell: read(cell, own, may_be_percent))
        self._numbers[asked] = numbers
        return numbers.copy()

    def seconds(self) -> Floats:
        """Lengths of time. Plain numbers are in the unit that the title names, or else in seconds."""
        if self.has_durations:
            seconds = np.full(len(self.cells), np.nan)
            self._complete(seconds, units.Durations(self._filled).seconds, _NO_TIME)
            return seconds
        numbers = self.numbers(may_have_units=False)
        if (unit := self.unit_in_title) is None:
            return numbers
        cure = f"""if they are seconds, write '"{self.title}" * 1'"""
        self.note(f"by its title, each 1 was read as {float(unit):g} seconds; {cure}")
        return numbers * unit.numerator / unit.denominator

    @property
    def unit_in_title(self) -> Fraction | None:
        is_stored = any(getattr(cell, "is_seconds", False) for cell in self._judged)
        unit = units.seconds_in_title(self.title)
        return None if is_stored or unit == 1 else unit

    @cached_property
    def epoch_unit(self) -> str | None:
        """If it holds numbers that are times."""
        if self.kind != "number":
            return None
        return self._rules.options.time_unit or epochs.unit_of(epochs.as_numbers(self.cells))

    def times(self) -> Times:
        """Times of day count from their midnight."""
        return self._times

    def in_order(self) -> Times:
        """As `times`, but times of day run on past midnight."""
        if (times := self._times).has_dates or times.unit:
            return times
        seconds, are_filled = times.seconds.copy(), ~np.isnan(times.seconds)
        of_day = seconds[are_filled].tolist()
        seconds[are_filled] = list(map(Midnights(of_day, self.note).placed, of_day))
        return times._replace(seconds=seconds)

    @cached_property
    def _times(self) -> Times:
        are_filled = slice(None) if all(self.cells) else np.fromiter(map(bool, self.cells), bool)
        rest, taken_off = clocks.without_clocks(list(self._filled()))
        codes: dict[str, int] = defaultdict(count().__next__)
        code_of = np.fromiter(map(codes.__getitem__, rest), np.intp, len(rest))
        filled, options = [cell for cell in codes if cell.lower() not in _NO_TIME], self._rules.options
        timestamps = Timestamps(
            options.date_order, lambda: filled, self.zone, self.note, self._other_dates, options.time_unit
        )
        # The first of its kind sets that kind, and is what an error will quote.
        stated = [cell for cell in self._judged if cell.lower() not in _NO_TIME]
        if stated and not _is_time(stated[0]) and self.kind == "time":
            stated = list(filter(_is_time, stated))
        for cell in stated[:1]:
            with suppress(Invalid):
                timestamps.written(cell)
        local = ZoneInfo(self.zone)
        zones: dict[tzinfo, int] = {local if timestamps.unit in (None, "excel") else UTC: 0}
        clock_of, zone_of = np.full(len(codes), np.nan), np.zeros(len(codes), np.intp)
        empty = _NO_TIME | {"0"} if timestamps.has_dates and not options.time_unit else _NO_TIME
        if timestamps.unit:
            clock_of = timestamps.of_numbers(
                epochs.as_numbers("" if cell in empty else cell for cell in codes)
            )
        for cell in () if timestamps.unit else filled:
            with suppress(Invalid):
                _, clock_of[codes[cell]], zone = timestamps.written(cell)
                zone_of[codes[cell]] = zones.setdefault(zone or local, len(zones))
        seconds, zone_of_row = np.full(len(self.cells), np.nan), np.zeros(len(self.cells), np.intp)
        seconds[are_filled], zone_of_row[are_filled] = clock_of[code_of] + taken_off, zone_of[code_of]
        self._complete(seconds, lambda cell: timestamps.written(cell).clock, empty)
        days = seconds / DAY_SECONDS
        are_dates = timestamps.has_dates and not np.nan_to_num(days - np.floor(days)).any()
        for zone, code in zones.items():
            rows = zone_of_row == code
            seconds[rows] = clocks.instants(seconds[rows], zone)
        if clocks.hints_at_a_zone(self.title) and not (
            options.file_timezone or clocks.zone_in_title(self.title)
        ):
            self.note(
                f"times with no zone were read in {self.zone}; name the title's zone with --file-timezone"
            )
        return Times(
            seconds, days if are_dates else None, timestamps.has_dates or not filled, timestamps.unit
        )

    @cached_property
    def _distinct(self) -> set[str]:
        return set(self.cells) - {""}

    @cached_property
    def _judged(self) -> list[str]:
        judged: dict[str, None] = {}
        filled = self._filled()
        while len(judged) < _JUDGED_CELLS and (more := dict.fromkeys(islice(filled, 10 * _JUDGED_CELLS))):
            judged |= more
        return list(judged)[:_JUDGED_CELLS]

    def _other_dates(self) -> list[str]:
        return sorted(set(_DATE.findall("\n".join({cell for _, cell in self._rules.every_cell()}))))

    def _filled(self) -> Iterator[str]:
        return filter(None, self.cells)

    def _complete(
        self, values: Floats, read: Callable[[str], float], empty: frozenset[str] = frozenset()
    ) -> None:
        """Reads the cells that are still NaN, each by itself."""
        read_once = cache(read)
        for index in filter(self.cells.__getitem__, np.flatnonzero(np.isnan(values)).tolist()):
            if (cell := self.cells[index]).lower() not in empty:
                try:
                    values[index] = read_once(cell) if type(cell) is str else read(cell)
                except Invalid as error:
                    refusal = self.refusal(index, error.detail, error.code)
                    if self.misfits is None or error.code.startswith("ambiguous"):
                        raise refusal from None
                    self.misfits[index] = refusal


def _is_time(cell: str) -> bool:
    try:
        return Timestamps(None, list).written(cell).kind != "a number"
    except Invalid as error:
        return error.code == "ambiguous_date"
