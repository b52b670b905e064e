"""Whole columns of times at once: their clocks, and their zones."""

import re
from collections.abc import Callable, Sequence
from datetime import time, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from api.formats.readers.options import is_zone
from api.formats.readers.timestamps import ZONE_HOURS, offset_of_clock
from service.core import calendar
from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS

_CELLS_AT_ONCE = 10_000
_LONGEST_CELL = 80
_ZERO = ord("0")
_NAME = re.compile(r"[A-Z][a-z]+(?:/[A-Z][\w-]+){1,2}")
_UTC = re.compile(
    r"(?:(?<![A-Za-z])(?i:utc|gmt)|(?<=[a-z])(?:UTC|Utc))(?![a-zA-Z])(?: ?([-+]\d\d?)(?::?(\d\d))?)?"
)
_SHORT_NAME = re.compile(
    rf"\b(?:[PMCE]T|IST|AE[SD]T|{'|'.join(name.upper() for name in ZONE_HOURS if name != 'z')})\b"
)


class Times(NamedTuple):
    """NaN where a cell is empty."""

    seconds: Floats  # since 1970
    days: Floats | None = None  # since 1970, if every cell is a date alone, or a midnight as written
    has_dates: bool = True
    unit: str | None = None  # if they are numbers


def zone_in_title(title: str) -> str | None:
    """That of `Created (UTC)`, `Time (GMT+2)` or `Start (Europe/Berlin)`."""
    if (named := _NAME.search(title)) and is_zone(named[0]):
        return named[0]
    if not (utc := _UTC.search(title)) or int(utc[2] or 0):
        return None
    zone = f"Etc/GMT{-hours:+}" if (hours := int(utc[1] or 0)) else "UTC"
    return zone if is_zone(zone) else None


def hints_at_a_zone(title: str) -> bool:
    """A name such as PST stands for several zones, and is often kept in summer."""
    return bool(_SHORT_NAME.search(title))


def instants(clocks: Floats, zone: tzinfo) -> Floats:
    if str(zone) == "UTC":
        return clocks
    return clocks - _by_day(clocks, lambda clock: offset_of_clock(clock, zone))


def offsets(seconds: Floats, zone: str) -> Floats:
    def offset(at: float) -> float:
        ahead = calendar.as_datetime(at, zone).utcoffset()
        return ahead.total_seconds() if ahead else 0.0

    return np.zeros(len(seconds)) if zone == "UTC" else _by_day(seconds, offset)


def iso_times(seconds: Floats, zone: str) -> list[str]:
    """As `datetime.isoformat` writes them."""
    ahead, whole = offsets(seconds, zone), np.floor(seconds)
    micros = (whole + ahead).astype(np.int64) * 10**6 + ((seconds - whole) * 1e6).round().astype(np.int64)
    texts = micros.astype("datetime64[us]").astype("S26")
    texts = np.where(micros % 10**6 == 0, texts.astype("S19"), texts)
    offsets_used = np.array(sorted(set(ahead.tolist())))
    endings = [
        time(tzinfo=timezone(timedelta(seconds=each))).isoformat()[8:] for each in offsets_used.tolist()
    ]
    texts = np.strings.add(
        texts, np.array([f"{each} " for each in endings], "S")[offsets_used.searchsorted(ahead)]
    )
    return texts.tobytes().replace(b"\0", b"").decode().split()


def _by_day(times: Floats, offset: Callable[[float], float]) -> Floats:
    """Only on a day when the clocks change is each time looked up."""
    times = np.nan_to_num(times).clip(calendar.EARLIEST_TIME, calendar.LATEST_TIME)
    days, day_of = np.unique(np.floor(times / DAY_SECONDS) * DAY_SECONDS, return_inverse=True)
    first, last = (np.array(list(map(offset, each.tolist()))) for each in (days, days + DAY_SECONDS))
    found: Floats = first[day_of]
    is_changing = (first != last)[day_of]
    found[is_changing] = list(map(offset, times[is_changing].tolist()))
    return found


def without_clocks(cells: Sequence[str]) -> tuple[list[str], Floats]:
    """Each cell with its clock put back to zero, and the seconds that this took off.

    Few different cells are left, so those can be read one by one, however they are spelled.
    """
    rest, seconds = list(cells), np.zeros(len(cells))
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some = rest[(part := slice(start, start + _CELLS_AT_ONCE))]
        if ":" in (text := "".join(some)) and (longest := max(map(len, some))) <= _LONGEST_CELL:
            rest[part], seconds[part] = _without_clocks(some, longest, "m" in text or "M" in text)
    return rest, seconds


def _without_clocks(cells: list[str], longest: int, may_have_halves: bool) -> tuple[list[str], Floats]:
    texts = np.array(cells, f"U{longest + 8}")  # the padding also stands before the first letter
    letters, seconds = texts.view(np.uint32).reshape(len(cells), -1), np.zeros(len(cells))
    colons = (letters == ord(":")).argmax(axis=1)
    for colon in set(colons.tolist()) - {0}:
        rows = np.flatnonzero(colons == colon)
        # By each letter's place from the colon, and then by row. The three before the colon come last.
        own = letters[rows].T[[*range(colon, longest + 8), colon - 3, colon - 2, colon - 1]]
        digits = own - np.uint32(_ZERO)  # any other letter comes to more than 9
        is_digit = digits < 10
        has_tens, has_seconds = is_digit[-2], (own[3] == ord(":")) & is_digit[4] & is_digit[5]
        hour, minute = 10.0 * digits[-2] * has_tens + digits[-1], 10.0 * digits[1] + digits[2]
        second = (10.0 * digits[4] + digits[5]) * has_seconds
        has_half = _have_halves(own[:-3]) if may_have_halves else False
        is_clock = np.isin(np.where(has_tens, own[-3], own[-2]), (0, ord(" "), ord("T")))
        is_clock &= is_digit[[-1, 1, 2]].all(axis=0) & (hour <= np.where(has_half, 12, 23))
        is_clock &= (minute < 60) & (second < 60)
        zeroed = {-2: has_tens, -1: is_clock, 1: is_clock, 2: is_clock, 4: has_seconds, 5: has_seconds}
        in_fraction, place = has_seconds & np.isin(own[6], (ord("."), ord(","))), 7
        while (in_fraction := in_fraction & is_digit[place]).any():
            second += digits[place] * in_fraction * 10.0 ** (6 - place)
            zeroed[place], place = in_fraction, place + 1
        for place, is_zeroed in zeroed.items():
            letters[rows[is_clock & is_zeroed], colon + place] = _ZERO
        seconds[rows] = (np.where(has_half, hour % 12, hour) * 3600 + minute * 60 + second) * is_clock
    return texts.tolist(), seconds


def _have_halves(letters: NDArray[np.uint32]) -> Any:
    """AM and P.M., but not America."""
    first, second, third = (letters[k : len(letters) - 2 + k] | 32 for k in range(3))
    ends = ((second == ord("m")) & (third < ord("a"))) | (second == ord("."))
    return (((first == ord("a")) | (first == ord("p"))) & ends).any(axis=0)
