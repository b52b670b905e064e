"""Timestamps as people spell them. A time with no zone is in the allocator's."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import chain
from typing import Literal
from zoneinfo import ZoneInfo

from api.formats.readers.times_of_day import Midnights
from service.core.errors import Invalid, quoted

Kind = Literal["a date", "a time of day", "a number"]

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_ZONE_HOURS = {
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
_NUMBER = re.compile(r"-?\d{1,20}(?:\.\d+)?")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{4}|\d{6})?")
BARE_CLOCK = re.compile(r"([01]?\d|2[0-3])([0-5]\d)([0-5]\d)?")
_LOG_DATE = re.compile(r"^\[?(\d\d?/[a-z]{3}/\d{4}):|\]$")  # as web servers write it
_CLOCK = re.compile(
    r"(?:^|(?<=[\st]))(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?: \([a-z ]+\))?(?P<year> \d{4})?$"
)
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(?:at|of)\b|@|(?<=\d)(?:st|nd|rd|th|t)\b")
_DATE = re.compile(r"[ ,.]*(\d{1,4}|[a-z]+)[ ,./-]*\b(\d\d?|[a-z]+)[ ,./-]+(\d{1,4})[ ,.]*")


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
    ) -> None:
        self._other_dates = other_dates
        self._zone, self._note = ZoneInfo(zone), note
        self._stated_order, self._column = order, column
        self._first: tuple[Kind, str] | None = None

    @property
    def kind(self) -> Kind | None:
        return self._first and self._first[0]

    def day(self, text: str) -> date:
        """By the local calendar."""
        seconds = self.seconds(text)
        if self.kind != "a date":
            raise Invalid(f"{quoted(text)} is {self.kind}, not a date; write it as 2030-01-31")
        return datetime.fromtimestamp(seconds, self._zone).date()

    def seconds(self, text: str) -> float:
        """Times of day must come in the column's order."""
        try:
            kind, seconds = self._read(text.strip())
        except (ValueError, LookupError, OverflowError):
            raise Invalid(f"{quoted(text)} is not a timestamp; write it as 2030-01-31 14:05:00") from None
        self._first = first_kind, first = self._first or (kind, text)
        if kind != first_kind:
            raise Invalid(f"{quoted(text)} is {kind}, but {quoted(first)} is {first_kind}; write all alike")
        return self._midnights.placed(seconds) if kind == "a time of day" else seconds

    def _read(self, text: str) -> tuple[Kind, float]:
        if _NUMBER.fullmatch(text):
            if (clock := BARE_CLOCK.fullmatch(text)) and self._are_bare_clocks:
                return "a time of day", int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)
            if not (_COMPACT.fullmatch(text) and self._all_compact):
                return "a number", float(text)
            text = f"{text[:8]}T{text[8:] or '0000'}"
        if _ISO.fullmatch(text):
            moment = datetime.fromisoformat(text)
            return "a date", (moment if moment.tzinfo else moment.replace(tzinfo=self._zone)).timestamp()
        parts, clock_seconds, has_zone = _split(text)
        if parts is None:
            return "a time of day", clock_seconds
        midnight = datetime.combine(self._date(parts, text), time(), UTC if has_zone else self._zone)
        return "a date", (midnight + timedelta(seconds=clock_seconds)).timestamp()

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
                    yield self._read(text.strip())[1]

        return Midnights(seconds(), self._note)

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
        return all(_COMPACT.fullmatch(text) for text in self._column() if _NUMBER.fullmatch(text))

    @cached_property
    def _possible_orders(self) -> list[str]:
        spans = dict.fromkeys(("dmy", "mdy", "ymd"), (date.max, date.min))
        for text in chain(self._column(), self._other_dates()):
            try:
                parts = _split(text)[0]
            except (ValueError, LookupError):
                continue
            if parts and not _evident_order(parts):
                days = {order: day for order in spans if (day := _date_or_none(order, parts))}
                # A date that fits no remaining order is reported when the reading gets there.
                spans = {
                    order: (min(spans[order][0], day), max(spans[order][1], day))
                    for order, day in days.items()
                } or spans
        # Nearly any 31/01/30 can be read year first, so that counts only if it draws the dates closer.
        lengths = {order: last - first for order, (first, last) in spans.items()}
        year_first = lengths.pop("ymd", None)
        plausible = year_first is not None and all(year_first < length for length in lengths.values())
        return [*lengths, "ymd"] if plausible else list(lengths)


def _split(text: str) -> tuple[tuple[str, ...] | None, float, bool]:
    """The date's three parts if it has any, the seconds from that day's midnight, and whether in UTC."""
    text, seconds = " ".join(_LOG_DATE.sub(r"\1 ", text[:100].lower()).split()), 0.0
    if clock := _CLOCK.search(text):
        text, seconds = text[: clock.start()] + (clock["year"] or ""), _clock_seconds(clock)
        if not text:
            return None, seconds, False
    if not (match := _DATE.fullmatch(_FILLER.sub(" ", text))):
        raise ValueError(text)
    return match.groups(), seconds, bool(clock and (clock["zone"] or clock["sign"]))


def _clock_seconds(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if clock["sign"]:
        zone_minutes = int(clock["zone_hours"]) * 60 + int(clock["zone_minutes"] or 0)
        minute -= zone_minutes if clock["sign"] == "+" else -zone_minutes
    else:
        hour -= _ZONE_HOURS[clock["zone"] or "utc"]
    return hour * 3600 + minute * 60 + second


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
