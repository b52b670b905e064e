"""Exact amounts: nine decimals, held as whole units and billionths so that doubles can add them."""

from collections.abc import Callable
from decimal import ROUND_HALF_EVEN, Decimal

import numpy as np

from service.core.arrays import Floats

BILLION = 10**9
MAX_AMOUNT = 10**15
# Below this a double tells every billionth apart. From here on, a fraction needs a Decimal.
FLOAT_EXACT_BELOW = 10**6

Amount = float | Decimal


def to_billionths(amount: Amount | int) -> int:
    """Round to the nearest billionth, but never a positive amount to zero."""
    if amount < FLOAT_EXACT_BELOW:
        return round(float(amount) * 1e9) or int(amount > 0)
    return int(Decimal(amount).quantize(Decimal("1e-9"), ROUND_HALF_EVEN).scaleb(9))


def from_billionths(billionths: int) -> Decimal:
    units, fraction = divmod(abs(billionths), BILLION)
    digits = f"{units}.{fraction:09}".rstrip("0").rstrip(".")
    return Decimal(digits if billionths >= 0 else "-" + digits)


def approximately(billionths: int) -> float:
    """The very double that comes of reading the ledger's units and billionths."""
    return billionths // BILLION + billionths % BILLION / BILLION


def rounded(amount: Amount | int) -> Decimal:
    return from_billionths(to_billionths(amount))


def canonical(amount: Amount | int) -> Amount:
    """One form for each amount: a float wherever a float is exact."""
    if amount < FLOAT_EXACT_BELOW:
        return float(amount) or (1 / BILLION if amount else 0.0)
    units, fraction = divmod(billionths := to_billionths(amount), BILLION)
    return from_billionths(billionths) if fraction else float(units)


def to_show(billionths: int) -> Amount:
    """For a reply, which writes a float as the shortest decimal that it is nearest to."""
    return billionths / BILLION if billionths < FLOAT_EXACT_BELOW * BILLION else from_billionths(billionths)


def nearest_billionths(amounts: Floats) -> Floats:
    """`to_billionths` of many amounts at once. Exact only below FLOAT_EXACT_BELOW."""
    billionths = np.rint(amounts * BILLION)
    np.maximum(billionths, amounts > 0, out=billionths)
    return billionths


def limbs(approximate: Floats, exact: Callable[[int], Amount]) -> tuple[Floats, Floats]:
    """`to_billionths` of many amounts at once, split into whole units and billionths."""
    billionths = nearest_billionths(approximate)
    units = np.floor(billionths / BILLION)
    billionths -= units * BILLION
    for index in (approximate >= FLOAT_EXACT_BELOW).nonzero()[0].tolist():
        units[index], billionths[index] = divmod(to_billionths(exact(index)), BILLION)
    return units, billionths
