"""Rows of totals, which would pass for one very large request."""

import math
import re
from collections.abc import Callable

from service.core.errors import Invalid, quoted

_WORDS = r"(?:grand |sub-?)?total(?:s|e)?|totaal|sum|(?:zwischen)?summe|gesamt\w*|somme|sous-total"
TOTAL = re.compile(rf"(?i)(?:{_WORDS}) ?:?")
WITH_TOTAL = re.compile(rf"(?i)(?:^|\s)(?:{_WORDS})(?:[\s:]|$)")
MAY_BE_A_TOTAL = "a label with the word total was read as a request; delete the row if it is a total"


class Totals:
    """Watches rows in order. A label such as "March Total" may be a customer, so its value must tell."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._sum = 0.0

    def check(self, label: str, value: float | None) -> None:
        if " " in label and WITH_TOTAL.search(label):
            if not value or math.isclose(value, self._sum, rel_tol=1e-4):
                raise totals_row(label)
            self._note(MAY_BE_A_TOTAL)
        self._sum += value or 0.0


def may_hold_a_total(text: str) -> bool:
    """Far quicker than the patterns."""
    return any(map(text.lower().__contains__, ("tota", "sum", "gesamt", "somme")))


def is_sum_of_rest(value: float, total: float, count: int) -> bool:
    """Among `count` values that are not 0. Each of them may have been rounded."""
    return count > 3 and value != 0 and math.isclose(2 * value, total, rel_tol=5e-5)


def totals_row(label: str, cure: str = "delete the row, or change that word") -> Invalid:
    return Invalid(f"{quoted(label)} looks like a row of totals; {cure}", "totals_row")
