"""An export's rows as checked columns. They become requests a few at a time, which spares time and memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from operator import ior
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from api.formats.readers.table import DEFAULT_OPTION
from service.core import calendar
from service.core.amounts import Amount
from service.core.arrays import Floats, Ints
from service.core.request import Option, Outcome, Request

Use = dict[str, Amount]

_MOST_KEPT_STAYS = 20_000


class Amounts(NamedTuple):
    names: str | list[str]  # for all rows, or for each
    amounts: Floats


class Stays(NamedTuple):
    stems: str | list[str]  # what comes before the date in a name
    first: Ints
    after: Ints
    amounts: Floats


@dataclass
class Drafts:
    """Each field has an entry for each row, and NaN where the row has none."""

    ids: Sequence[str] | None
    times: Floats
    option_ids: Sequence[str] | None
    values: Floats
    uses: list[Amounts]
    stays: Stays | None
    finals: list[Amounts]
    final_values: Floats | None
    held_seconds: Floats | None
    cancelled_after: Floats

    def __post_init__(self) -> None:
        name_of = lru_cache(None)(calendar.dated)

        def stay(stem: str, first: int, after: int, amount: float) -> Use:
            return {name_of(stem, day): amount for day in range(first, after) if amount}

        self._stay: Callable[..., Use] = lru_cache(_MOST_KEPT_STAYS)(stay)

    def requests(self, rows: Ints) -> list[Request]:
        """One for each of these, which count from 0."""
        option_ids = _taken(self.option_ids, rows) if self.option_ids else repeat(DEFAULT_OPTION)
        options = list(map(Option, option_ids, self.values[rows].tolist(), self._uses(rows)))
        if self.finals or self.final_values is not None or self.held_seconds is not None:
            self._add_outcomes(options, rows)
        waits = self.cancelled_after[rows]
        for index in np.flatnonzero(~np.isnan(waits)).tolist():
            options[index].outcome = Outcome(0.0, {}, waits.item(index))
        unset = [repeat(None)] * 3  # for `t`, `progress` and `period`, since keywords are slow
        each_alone = [[option] for option in options]
        return list(map(Request, each_alone, _taken(self.ids, rows), *unset, _taken(self.times, rows)))

    def _uses(self, rows: Ints) -> list[Use]:
        stays = self.stays and map(self._stay, *(_taken(column, rows) for column in self.stays))
        if stays and not self.uses:
            return list(map(dict.copy, stays))
        uses = _gathered(self.uses, rows, keeps_zeros=False)
        for use, stay in zip(uses, stays or (), strict=False):
            use.update(stay)
        return uses

    def _add_outcomes(self, options: list[Option], rows: Ints) -> None:
        all_comes_back = not self.finals and self.final_values is None
        finals = _gathered(self.finals, rows, keeps_zeros=True)
        has_zeros = any((amounts[rows] == 0).any() for _, amounts in self.finals)
        for option, final, seconds, value in zip(
            options, finals, _taken(self.held_seconds, rows), _taken(self.final_values, rows), strict=True
        ):
            if final or value is not None or seconds is not None:
                use = {} if all_comes_back else option.use | final
                if has_zeros and 0.0 in final.values():
                    use = {name: amount for name, amount in use.items() if amount}
                option.outcome = Outcome(value, use, seconds)


def _gathered(columns: list[Amounts], rows: Ints, keeps_zeros: bool) -> list[Use]:
    uses: list[Use] = []
    for names, amounts in columns:
        own: list[Use] = [
            {name: amount} if amount or (keeps_zeros and amount is not None) else {}
            for name, amount in zip(_taken(names, rows), _taken(amounts, rows), strict=True)
        ]
        uses = list(map(ior, uses, own)) if uses else own
    return uses or [{} for _ in range(len(rows))]


def _taken(column: Sequence[str] | NDArray[Any] | None, rows: Ints) -> list[Any]:
    """With None for NaN."""
    if column is None or isinstance(column, str):
        return [column] * len(rows)
    if not isinstance(column, np.ndarray):
        return [column[row] for row in rows.tolist()]
    taken = column[rows]
    if (are_empty := np.isnan(taken)).any():
        taken = taken.astype(object)
        taken[are_empty] = None
    return list(taken.tolist())
