"""Times written as numbers: since 1970 in seconds or finer units, or as a spreadsheet's serial days."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS

Bools = NDArray[np.bool_]

# A decimal comma counts only where it cannot be grouping thousands.
NUMBER = re.compile(r"-?\d{1,20}(?:\.\d+)?|\d{4,20},\d+|\d(?:\.\d+)?e\+1\d")
PER_SECOND = {
    "seconds": 1.0,
    "milliseconds": 1e3,
    "microseconds": 1e6,
    "nanoseconds": 1e9,
    "excel": 1 / DAY_SECONDS,
}
_SERIAL_OF_1970 = 25_569
# The years 1990 to 2100. No two units share a number within them.
_EARLIEST, _LATEST = 631e6, 4_103e6
LEAST_MILLISECONDS = 1e3 * _EARLIEST
# Seconds since midnight look like serial days too, but like days of many decades.
_MOST_SERIAL_DAYS = 20 * 365
_NEARLY_ALL = 0.9


def as_numbers(cells: Iterable[str]) -> Floats:
    """NaN for any other cell."""
    is_number = NUMBER.fullmatch
    return np.fromiter(
        (float(cell.replace(",", ".")) if is_number(cell) else np.nan for cell in cells), float
    )


def in_seconds(numbers: Floats, unit: str) -> Floats:
    if unit == "excel":
        return ((numbers - _SERIAL_OF_1970) * DAY_SECONDS).round(3)
    return numbers / PER_SECOND[unit]


def are_recent(numbers: Floats, unit: str) -> Bools:
    seconds = in_seconds(numbers, unit)
    return (seconds >= _EARLIEST) & (seconds <= _LATEST)


def unit_of(numbers: Floats) -> str | None:
    """The one that makes dates of a column's numbers. None if they count from some start of their own."""
    numbers = numbers[np.nan_to_num(numbers) != 0]
    counts = {unit: int(are_recent(numbers, unit).sum()) for unit in PER_SECOND}
    if counts.pop("excel") == len(numbers) > 0 and np.ptp(numbers) <= _MOST_SERIAL_DAYS:
        return "excel"
    return max(counts, key=counts.__getitem__) if sum(counts.values()) > _NEARLY_ALL * len(numbers) else None
