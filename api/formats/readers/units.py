"""Amounts that state their unit, such as 250m and 2Gi, and lengths of time, such as 1-02:30:00 and 1h30m."""

import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cached_property

from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid, quoted

# As Kubernetes has them. Sizes count bytes.
_FACTORS = {"n": Fraction(1, 10**9), "u": Fraction(1, 10**6), "m": Fraction(1, 1000)} | {
    prefix + ending: Fraction(base**power)
    for power, prefixes in enumerate(("kK", "M", "G", "T", "P"), 1)
    for prefix in prefixes
    for ending, base in (("", 1000), ("B", 1000), ("i", 1024), ("iB", 1024))
}
_AMOUNT = re.compile(r"([0-9][0-9.,]*)(?: (?=\w+B))?([a-zA-Z]{1,3})")

_SECONDS_OF = {
    name: seconds
    for names, seconds in {
        "ns nanos nanosecond nanoseconds": Fraction(1, 10**9),
        "us \u00b5s \u03bcs usec micros microsecond microseconds": Fraction(1, 10**6),
        "ms msec millis millisecond milliseconds": Fraction(1, 1000),
        "s sec secs second seconds": Fraction(1),
        "m min mins minute minutes": Fraction(60),
        "h hr hrs hour hours": Fraction(3600),
        "d day days night nights": Fraction(DAY_SECONDS),
        "w week weeks": Fraction(7 * DAY_SECONDS),
    }.items()
    for name in names.split()
}
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6})(?:-| days?,? |d |[.:](?=\d\d:\d\d:\d\d)))?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d{1,9})?"
)
_PART = re.compile(r"(\d{1,15}(?:\.\d{1,9}|,\d\d?(?!\d))?) ?([^\W\d]+),? ?")
_PARTS = re.compile(f"(?:{_PART.pattern}){{1,7}}")
_ISO = re.compile(r"P((?:\d+[WD]){0,2})(?:T((?:[\d.,]+[HMS]){1,3}))?")


def split_unit(text: str) -> tuple[str, Fraction] | None:
    """An amount's number, and what its unit multiplies that by."""
    match = _AMOUNT.fullmatch(text)
    return (match[1], _FACTORS[match[2]]) if match and match[2] in _FACTORS else None


def seconds_in_title(title: str) -> Fraction | None:
    """The unit of time that a title such as `latency_ms` or `Duration (nights)` ends with."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())
    if any(_SECONDS_OF.get(word) == 1 for word in words if word != "s"):  # as in "seconds over 30 days"
        return Fraction(1)
    is_unit = words and words[-1] not in ("m", "d", "w", "day", "week", "night") and words != ["min"]
    return _SECONDS_OF.get(words[-1]) if is_unit else None


def is_duration(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text)) or _by_units(text) is not None


class Durations:
    """Reads one column. `column` gives all of it, and is called only if a cell is ambiguous."""

    def __init__(self, column: Callable[[], Iterable[str]]) -> None:
        self._column = column

    def seconds(self, text: str) -> float:
        if not (clock := _CLOCK.fullmatch(text)):
            if (seconds := 0.0 if text == "0" else _by_units(text)) is None:
                raise Invalid(f"{quoted(text)} is not a length of time; write it as 01:30:00, or as 90 min")
            return seconds
        days, first, second, third, fraction = clock.groups()
        if not (third or days):
            if not (fraction or self._drops_zero_hours):
                detail = f"{quoted(text)} could be hours and minutes, or minutes and seconds; write all three"
                raise Invalid(f"{detail}, such as by COLUMN || ':00' or '0:' || COLUMN", "ambiguous_duration")
            first, second, third = "0", first, second
        whole = int(days or 0) * DAY_SECONDS + int(first) * 3600 + int(second) * 60 + int(third or 0)
        return float(f"{whole}.{fraction[1:]}" if fraction else whole)

    @cached_property
    def _drops_zero_hours(self) -> bool:
        """Beside 1:07:45 or 25:24.622, the cell 25:24 is minutes and seconds."""
        clocks = filter(None, map(_CLOCK.fullmatch, self._column()))
        return any(clock["third"] or clock["fraction"] for clock in clocks)


def _by_units(text: str) -> float | None:
    if iso := _ISO.fullmatch(text):
        text = (iso[1] + (iso[2] or "")).lower()
    if not _PARTS.fullmatch(text):
        return None
    # A lone capital is another unit, such as M for a million.
    parts = [(number, unit if len(unit) == 1 else unit.lower()) for number, unit in _PART.findall(text)]
    if not all(unit in _SECONDS_OF for _, unit in parts):
        return None
    return sum(scaled(float(number.replace(",", ".")), _SECONDS_OF[unit]) for number, unit in parts)


def scaled(number: float, factor: Fraction) -> float:
    """To fifteen digits, so that 1.1k is 1100."""
    exact = number * factor.numerator / factor.denominator
    return exact if exact.is_integer() else float(f"{exact:.15g}")
