"""The columns that say what an option came to, or is expected to: `outcome.value`, `expected.use.usd`."""

from typing import NamedTuple

import msgspec

from service.core.amounts import Amount
from service.core.request import Outcome

FIELDS = ("outcome", "expected")
# `share` is the part of every use that stays. `amount` is for a long table, and `use.NAME` for a wide one.
PARTS = ("value", "seconds", "share", "amount")


class FinalColumn(NamedTuple):
    field: str
    part: str
    resource: str | None = None


class Final(msgspec.Struct, gc=False):
    """The filled cells of an option's rows."""

    numbers: dict[str, float] = {}  # by part
    use: dict[str, Amount] = {}

    def as_outcome(self, stated: dict[str, Amount]) -> Outcome:
        """A use with no cell of its own stays as stated, or by its share."""
        share = self.numbers.get("share", 1.0)
        whole = {name: float(amount) * share for name, amount in stated.items()} | self.use
        use = {name: amount for name, amount in whole.items() if amount}
        is_changed = self.use or "share" in self.numbers
        return Outcome(self.numbers.get("value"), use if is_changed else None, self.numbers.get("seconds"))
