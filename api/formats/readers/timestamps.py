"""Timestamps as people spell them. A time with no zone is in the file's."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from itertools import chain
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from api.formats.readers import epochs
from api.formats.readers.epochs import NUMBER
from api.formats.readers.options import is_zone
from api.formats.readers.times_of_day import Midnights
from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS, EARLIEST_TIME, LATEST_TIME
from service.core.errors import Invalid, quoted

Kind = Literal["a date", "a time of day", "a number"]

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
# Narrow, because `fromisoformat` passes over some stray text, such as a PM between a fraction and a zone.
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d|\d{8})(?:[T ]\d\d:?\d\d(?::?\d\d(?:[.,]\d+)?)?(?:Z|[+-][\d:]+)?)?")
COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{4}|\d{6})?")
BARE_CLOCK = re.compile(r"([01]?\d|2[0-3])([0-5]\d)([0-5]\d)?")
_LOG_DATE = re.compile(r"^\[?(\d\d?/[a-z]{3}/\d{4}):|\]$")  # as web servers write it
# Go and Java name the zone after its offset, and Go may add the reading of a second clock.
_AFTER_OFFSET = re.compile(
    r"(?<=\d)( ?(?:[-+]\d\d:?\d\d|Z))(?: [A-Z]{1,5}| [-+]\d+|\[[\w/+-]+\])(?: m=\S+)?$"
)
_NAMED_ZONE = re.compile(r" \[?([A-Z][a-z]+(?:/[A-Z][\w-]+){1,2})\]?$")
_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(
    r"(?:^|(?<=[\st]))(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?: \([a-z ]+\))?(?P<year> \d{4})?$"
)
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(?:at|of)\b|@|(?<=\d)(?:st|nd|rd|th|t)\b")
_DATE = re.compile(r"[ ,.]*(\d{1,4}|[a-z]+)[ ,./-]*\b(\d\d?|[a-z]+)[ ,./-]+(\d{1,4})[ ,.]*")


class Written(NamedTuple):
    kind: Kind
    clock: float  # seconds since 1970, or since midnight, by the clock on the wall
    zone: tzinfo | None  # if it states one


class Timestamps:
    """Reads one column. `column` gives all of it, and is called only if a cell is ambiguous.

    `other_dates` are more cells of the same file, which writes all its dates in one order.
    """

    def __init__(
        self,
        order: str | None,
        column: Callable[[], Iterable[str]],
        zone: str = "UTC",
        note: Callable[[str], None] = lambda what: None,
        other_dates: Callable[[], Iterable[str]] = list,
        unit: str | None = None,
    ) -> None:
        self._other_dates, self._stated_unit = other_dates, unit
        self._zone, self._note = ZoneInfo(zone), note
        self._stated_order, self._column = order, column
        self._first: tuple[Kind, str] | None = None

    @property
    def kind(self) -> Kind | None:
        return self._first and self._first[0]

    @property
    def unit(self) -> str | None:
        """Where the times are numbers."""
        return self._stated_unit or self._evident_unit or "seconds" if self.kind == "a number" else None

    @property
    def has_dates(self) -> bool:
        return self.kind == "a date" or bool(self.unit and (self._stated_unit or self._evident_unit))

    def day(self, text: str) -> date:
        """By the local calendar."""
        seconds = self.seconds(text)
        if self.kind != "a date":
            raise Invalid(f"{quoted(text)} is {self.kind}, not a date; write it as 2030-01-31")
        return datetime.fromtimestamp(seconds, self._zone).date()

    def seconds(self, text: str) -> float:
        """Times of day must come in the column's order."""
        kind, clock, zone = self.written(text)
        if kind == "a time of day":
            return self._midnights.placed(clock)
        return clock if zone is UTC else clock - offset_of_clock(clock, zone or self._zone)

    def written(self, text: str) -> Written:
        try:
            found = self._read(text.strip())
        except (ValueError, LookupError, OverflowError):
            raise Invalid(f"{quoted(text)} is not a timestamp; write it as 2030-01-31 14:05:00") from None
        self._first = kind, first = self._first or (found.kind, text)
        if found.kind != kind:
            raise Invalid(f"{quoted(text)} is {found.kind}, but {quoted(first)} is {kind}; write all alike")
        if kind != "a number":
            return found
        if self._stated_unit or self._evident_unit:
            found = found._replace(clock=self.of_numbers(np.array([found.clock])).item())
        if np.isnan(found.clock):
            detail = f"{quoted(text)} is no recent time in {self.unit}, as the others are; write all alike"
            raise Invalid(f"{detail}, or set the option `time_unit`")
        return found._replace(zone=None) if self.unit == "excel" else found

    def of_numbers(self, numbers: Floats) -> Floats:
        """Seconds since 1970. NaN for a number that cannot be in its column's unit."""
        unit = self._stated_unit or self._evident_unit
        seconds = epochs.in_seconds(numbers, unit or "seconds")
        if self._stated_unit or not unit:
            return seconds
        if unit == "seconds":
            return np.where(numbers < epochs.LEAST_MILLISECONDS, seconds, np.nan)
        return np.where(epochs.are_recent(numbers, unit), seconds, np.nan)

    def _read(self, text: str) -> Written:
        if NUMBER.fullmatch(text):
            if not self._stated_unit and (bare := BARE_CLOCK.fullmatch(text)) and self._are_bare_clocks:
                return Written(
                    "a time of day", int(bare[1]) * 3600 + int(bare[2]) * 60 + int(bare[3] or 0), UTC
                )
            if self._stated_unit or not (COMPACT.fullmatch(text) and self._all_compact):
                return Written("a number", float(text.replace(",", ".")), UTC)
            text = f"{text[:8]}T{text[8:] or '0000'}"
        if _ISO.fullmatch(text):
            moment = datetime.fromisoformat(text)
            return Written("a date", (moment.replace(tzinfo=None) - _EPOCH).total_seconds(), moment.tzinfo)
        parts, clock, zone = _split(text)
        if parts is None:
            return Written("a time of day", clock - (offset_of_clock(0, zone) if zone else 0), UTC)
        return Written("a date", (self._date(parts, text) - _EPOCH.date()).days * DAY_SECONDS + clock, zone)

    def _date(self, parts: tuple[str, ...], text: str) -> date:
        if order := _evident_order(parts):
            return _date_in(order, parts)
        orders = [self._stated_order] if self._stated_order else self._possible_orders
        readings = {day for order in orders if (day := _date_or_none(order, parts))}
        if not readings:
            whose = "the option `date_order`" if self._stated_order else "the rest of the column"
            raise Invalid(f"{quoted(text)} is not a date in the order {orders[0]}, which {whose} sets")
        if len(readings) > 1:
            detail = (
                f"{quoted(text)} could be {' or '.join(map(str, sorted(readings)))}, and the rest of the "
                f"column does not settle it; set the option `date_order` to {' or '.join(orders)}"
            )
            raise Invalid(detail, "ambiguous_date")
        return readings.pop()

    @cached_property
    def _midnights(self) -> Midnights:
        def seconds() -> Iterator[float]:
            for text in self._column():
                with suppress(ValueError, LookupError, OverflowError, Invalid):  # reported in its turn
                    yield self._read(text.strip()).clock

        return Midnights(seconds(), self._note)

    @cached_property
    def _evident_unit(self) -> str | None:
        unit = epochs.unit_of(epochs.as_numbers(self._column()))
        if unit not in (None, "seconds"):
            what = "a spreadsheet's serial days" if unit == "excel" else f"{unit} since 1970"
            self._note(f"the times were read as {what}; if they are not, set the option `time_unit`")
        return unit

    @cached_property
    def _are_bare_clocks(self) -> bool:
        """0959 is a time of day by its leading zero. Without any, 959 and 1000 are numbers, with a doubt."""
        seen: set[str] = set()
        for text in self._column():
            if not BARE_CLOCK.fullmatch(text):
                return False
            seen.add(text)
        if len(set(map(len, seen))) == 1 and any(
            text.startswith("0") and len(text) % 2 == 0 for text in seen
        ):
            self._note("times such as 0959 were read as times of day")
            return True
        if len({int(text) // 100 for text in seen}) > 1 and any(int(text) % 100 for text in seen):
            self._note("the times were read as plain numbers; if 959 means 9:59, write it so")
        return False

    @cached_property
    def _all_compact(self) -> bool:
        """20300131 is a date, unless it stands among numbers that are not."""
        return all(COMPACT.fullmatch(text) for text in self._column() if NUMBER.fullmatch(text))

    @cached_property
    def _possible_orders(self) -> list[str]:
        own = _orders_that_suit(self._column())
        return own if len(own) == 1 else _orders_that_suit(chain(self._column(), self._other_dates()))


def offset_of_clock(clock: float, zone: tzinfo) -> float:
    """How far the zone is ahead of UTC when its clocks show this."""
    shown = _EPOCH + timedelta(seconds=min(max(clock, EARLIEST_TIME), LATEST_TIME))
    return (zone.utcoffset(shown) or timedelta()).total_seconds()


def _orders_that_suit(texts: Iterable[str]) -> list[str]:
    spans = dict.fromkeys(("dmy", "mdy", "ymd"), (date.max, date.min))
    for text in texts:
        try:
            parts = _split(text)[0]
        except (ValueError, LookupError):
            continue
        if parts and not _evident_order(parts):
            days = {order: day for order in spans if (day := _date_or_none(order, parts))}
            # A date that fits no remaining order is reported when the reading gets there.
            spans = {
                order: (min(spans[order][0], day), max(spans[order][1], day)) for order, day in days.items()
            } or spans
    # Nearly any 31/01/30 can be read year first, so that counts only if it draws the dates closer.
    lengths = {order: last - first for order, (first, last) in spans.items()}
    year_first = lengths.pop("ymd", None)
    plausible = year_first is not None and all(year_first < length for length in lengths.values())
    return [*lengths, "ymd"] if plausible else list(lengths)


def _split(text: str) -> tuple[tuple[str, ...] | None, float, tzinfo | None]:
    """The date's three parts if it has any, the seconds from that day's midnight, and its zone if any."""
    text, seconds = _AFTER_OFFSET.sub(r"\1", text[:100]), 0.0
    zone: tzinfo | None = None
    if (named := _NAMED_ZONE.search(text)) and is_zone(named[1]):
        text, zone = text[: named.start()], ZoneInfo(named[1])
    text = " ".join(_LOG_DATE.sub(r"\1 ", text.lower()).split())
    if clock := _CLOCK.search(text):
        text, seconds, zone = (
            text[: clock.start()] + (clock["year"] or ""),
            _clock_seconds(clock),
            _zone_of(clock) or zone,
        )
        if not text:
            return None, seconds, zone
    if not (match := _DATE.fullmatch(_FILLER.sub(" ", text))):
        raise ValueError(text)
    return match.groups(), seconds, zone


def _clock_seconds(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return hour * 3600 + minute * 60 + second


def _zone_of(clock: re.Match[str]) -> tzinfo | None:
    if not clock["sign"]:
        return timezone(timedelta(hours=ZONE_HOURS[clock["zone"]])) if clock["zone"] else None
    ahead = timedelta(hours=int(clock["zone_hours"]), minutes=int(clock["zone_minutes"] or 0))
    return timezone(ahead if clock["sign"] == "+" else -ahead)


def _evident_order(parts: tuple[str, ...]) -> str | None:
    if parts[0].isalpha():
        return "mdy"
    if len(parts[0]) == 4:
        return "ymd"
    return "dmy" if parts[1].isalpha() else None


def _date_in(order: str, parts: tuple[str, ...]) -> date:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return date(century + int(year), _MONTHS[month] if month.isalpha() else int(month), int(day))


def _date_or_none(order: str, parts: tuple[str, ...]) -> date | None:
    try:
        return _date_in(order, parts)
    except ValueError:
        return None
