"""Minutes, hours, days, weeks, months and years by a time zone's calendar, each numbered from 1970.

`storage/lua/_calendar.lua` is this file's twin. Times are seconds since the epoch.
"""

import math
import re
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Literal, NamedTuple

import numpy as np

from service.core.arrays import Floats
from service.core.zones import rules_of

Every = Literal["minute", "hour", "day", "week", "month", "year"]

DAY_SECONDS = 86_400
USUAL_SECONDS: dict[str, float] = {
    "minute": 60,
    "hour": 3_600,
    "day": DAY_SECONDS,
    "week": 7 * DAY_SECONDS,
    "month": 365.25 / 12 * DAY_SECONDS,
    "year": 365.25 * DAY_SECONDS,
}
# A rolling limit counts its use in so many slices of its length, and one more for the present.
SLICES = 60
# The years 5 to 9999, which a calendar can place.
EARLIEST_TIME, LATEST_TIME = -62e9, 2533.9e8
# A time this share of a span outside the present one is a straggler of it, and not part of another.
_STRAGGLING = 0.1
_EPOCH = datetime(1970, 1, 1)
_DATED = re.compile(r"(.*)([0-9]{4}-[0-9]{2}-[0-9]{2})", re.DOTALL)
_LOOKS_LIKE_A_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[Tt ][0-9:.,]+[Zz]?[-+0-9:]*)?")


class Calendar(NamedTuple):
    """When a resource's use stops counting."""

    every: str  # its `resets`
    rolling_seconds: float | None = None
    start: float | None = None  # the local time that it counts from, as if that were UTC
    restart: int = 0  # tells the spans since its start was last moved from all before

    @property
    def is_own(self) -> bool:
        """Whether its accounts keep their spans for themselves, and do not share a calendar's."""
        return bool(self.rolling_seconds) or self.start is not None or self.every == "year"

    def next_reset(self, time: float, zone: str) -> float:
        """For a rolling limit, the end of the slice that this time lies in."""
        if self.rolling_seconds:
            return (math.floor(time / (each := self.rolling_seconds / SLICES)) + 1) * each
        return start_of(self.every, span_at(self.every, time, zone, self.start) + 1, zone, self.start)


def local_seconds(moment: datetime | None) -> float | None:
    return None if moment is None else (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def offset_at(times: Floats, zone: str) -> Floats:
    return rules_of(zone).offsets.at(times)


def place(every: str, times: Floats, zone: str, start: float | None = None) -> Floats:
    """Each time's span, plus the share of that span which has gone by. Spans may count from a local start."""
    if start is not None:
        return _place_from(start, every, times, zone)
    if every == "minute":
        return times / 60
    if every == "hour":
        return (times + rules_of(zone).hour_offsets.at(times)) / 3_600
    days: Floats = (times + offset_at(times, zone)) / DAY_SECONDS
    if every in ("day", "week"):
        return days if every == "day" else (days + 3) / 7
    unit = "datetime64[M]" if every == "month" else "datetime64[Y]"
    span = np.floor(np.nan_to_num(days)).astype("datetime64[D]").astype(unit)
    first, after = (each.astype("datetime64[D]").astype(np.int64) for each in (span, span + 1))
    placed: Floats = span.astype(np.int64) + (days - first) / (after - first)
    return placed


def span_at(every: str, time: float, zone: str, start: float | None = None) -> int:
    return math.floor(place(every, np.array([time]), zone, start).item())


def start_of(every: str, span: int, zone: str, start: float | None = None) -> float:
    if start is not None:
        return float(_beginnings(start, every, np.array([float(span)]), zone)[0])
    if every == "minute":
        return 60.0 * span
    if every == "hour":
        return rules_of(zone).hour_offsets.first_reaching(3_600.0 * span)
    if every in ("day", "week"):
        midnight = _EPOCH + timedelta(span if every == "day" else 7 * span - 3)
    else:
        years, month = divmod(span, 12) if every == "month" else (span, 0)
        midnight = datetime(1970 + years, month + 1, 1)
    return rules_of(zone).offsets.first_reaching((midnight - _EPOCH).total_seconds())


def _place_from(start: float, every: str, times: Floats, zone: str) -> Floats:
    known = np.where(np.isnan(times), start, times)
    spans = np.floor((known - start) / USUAL_SECONDS[every])
    if every in ("minute", "hour"):
        spans = np.floor((known - rules_of(zone).offsets.from_local(start)) / USUAL_SECONDS[every])
    while True:
        began, ends = (_beginnings(start, every, spans + ahead, zone) for ahead in (0, 1))
        if not (error := (ends <= known) * 1 - (began > known)).any():
            # Short of the next span, even where rounding would reach it.
            placed: Floats = np.minimum(
                spans + (times - began) / (ends - began), np.nextafter(spans + 1, spans)
            )
            return placed
        spans += error


def _beginnings(start: float, every: str, spans: Floats, zone: str) -> Floats:
    """A month that lacks the start's day has its last one instead."""
    offsets = rules_of(zone).offsets
    if every in ("minute", "hour"):
        return offsets.from_local(start) + spans * USUAL_SECONDS[every]
    if every in ("day", "week"):
        return offsets.from_locals(start + spans * USUAL_SECONDS[every])
    day = np.datetime64(math.floor(start / DAY_SECONDS), "D")
    month = day.astype("datetime64[M]")
    months = month + (spans * (12 if every == "year" else 1)).astype(np.int64)
    days = np.minimum(
        months.astype("datetime64[D]") + (day - month), (months + 1).astype("datetime64[D]") - 1
    )
    return offsets.from_locals(days.astype(np.int64) * DAY_SECONDS + start % DAY_SECONDS)


def through(placed: Floats, present: float | Floats) -> Floats:
    """How far through a span each place is: the present one if it is near, or else its own."""
    inside = placed - present
    return np.where(np.abs(inside - 0.5) < 0.5 + _STRAGGLING, inside.clip(0, 1), placed % 1)


def seconds_of(text: str, zone: str) -> float:
    """An ISO 8601 time, which is local if it has no offset. Raises ValueError."""
    if not _LOOKS_LIKE_A_DATE.fullmatch(text):
        raise ValueError(text)
    moment = datetime.fromisoformat(text.upper())
    if moment.tzinfo:
        return moment.timestamp()
    return rules_of(zone).offsets.from_local((moment - _EPOCH).total_seconds())


def as_datetime(time: float, zone: str) -> datetime:
    shown = min(max(time, EARLIEST_TIME), LATEST_TIME)
    ahead = rules_of(zone).offsets.at_one(shown)
    return datetime.fromtimestamp(shown, timezone(timedelta(seconds=ahead)) if ahead else UTC)


def split_date(name: str) -> tuple[str, int] | None:
    """What comes before the ISO date that ends a name, and that date's day."""
    try:
        match = _DATED.fullmatch(name)
        return (match[1], (date.fromisoformat(match[2]) - _EPOCH.date()).days) if match else None
    except ValueError:
        return None


def dated(stem: str, day: int) -> str:
    return f"{stem}{_EPOCH.date() + timedelta(day)}"
