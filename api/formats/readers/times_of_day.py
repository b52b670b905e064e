"""A column of times with no dates, which may run past midnight."""

from collections.abc import Callable, Iterable
from itertools import pairwise

from service.core.calendar import DAY_SECONDS


class Midnights:
    """Takes the column's times in order, and moves each to its day."""

    def __init__(self, column: Iterable[float], note: Callable[[str], None]) -> None:
        steps = [later - earlier for earlier, later in pairwise(column)]
        back, forth = [-step for step in steps if step < 0], [step for step in steps if step > 0]
        self._note = note
        # A midnight shows as a leap of over half a day against the order of the rows.
        self._direction = 0
        if back and min(back) > DAY_SECONDS / 2:
            self._direction = 1
        elif back and forth and min(forth) > DAY_SECONDS / 2:
            self._direction = -1
        self._last: float | None = None
        self._days = 0

    def placed(self, seconds: float) -> float:
        step, self._last = seconds - (seconds if self._last is None else self._last), seconds
        if step * self._direction < 0:
            self._days += self._direction
            self._note("the times of day were taken to run past midnight; add dates if they do not")
        elif step < 0 and not self._direction:
            self._note("the times have no dates and go backwards; they were taken as all of one day")
        return seconds + self._days * DAY_SECONDS
