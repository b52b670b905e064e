"""Many requests as flat arrays: requests hold options, and options hold uses."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.core.accounts import Accounts
from service.core.amounts import BILLION, FLOAT_EXACT_BELOW, Amount, nearest_billionths
from service.core.arrays import Floats, Ints, has_one_each, row_of_item, shared, starts_of, sums, take_rows
from service.core.request import Option, Request
from service.core.spec import Spec

NO_T = -1
NO_OPTION = -1
# Values are clipped to this, so that their sums and squares stay finite.
LARGEST_VALUE = 1e100
SMALLEST_VALUE = 1e-100


@dataclass(frozen=True)
class Batch:
    """Request i has options `option_start[i]:option_start[i + 1]`; `use_start` does the same for uses."""

    t: Ints  # by request; NO_T where absent
    progress: Floats  # by request; NaN where absent
    option_start: Ints
    value: Floats  # by option
    use_start: Ints
    resource: Ints  # by use
    amount: Floats  # by use
    through: Floats | None = None  # by use: the progress of a resource that has its own span, or NaN
    ahead: Floats | None = None  # by use: the forecast of a resource that has a rhythm, until it has a level

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def has_one_option_each(self) -> bool:
        return has_one_each(self.option_start)

    @cached_property
    def request_of_option(self) -> Ints:
        return row_of_item(self.option_start)

    @cached_property
    def option_of_use(self) -> Ints:
        return row_of_item(self.use_start)

    @cached_property
    def request_of_use(self) -> Ints:
        return self.request_of_option[self.option_of_use]

    @cached_property
    def progress_of_use(self) -> Floats:
        by_request = self.progress[self.request_of_use]
        return (
            by_request if self.through is None else np.where(np.isnan(self.through), by_request, self.through)
        )

    def _of_uses(self, uses: Ints | slice) -> tuple[Ints, Floats, Floats | None, Floats | None]:
        through = None if self.through is None else self.through[uses]
        return (
            self.resource[uses],
            self.amount[uses],
            through,
            None if self.ahead is None else self.ahead[uses],
        )

    def cost(self, price: Floats) -> Floats:
        """What each option costs, given a price for each use."""
        return sums(self.option_of_use, price * self.amount, len(self.value))

    def best(self, score: Floats) -> Ints:
        """Each request's first option of highest score, or NO_OPTION where none is above -inf."""
        if self.has_one_option_each:
            return np.where(score > -np.inf, self.request_of_option, NO_OPTION)
        top = np.full(len(self), -np.inf)
        np.maximum.at(top, self.request_of_option, score)
        winners = ((score == top[self.request_of_option]) & (score > -np.inf)).nonzero()[0][::-1]
        best = np.full(len(self), NO_OPTION)
        best[self.request_of_option[winners]] = winners
        return best

    def total_use(self, chosen: Ints, resources: int) -> Floats:
        """Each resource's use by the chosen options."""
        _, uses = take_rows(self.use_start, chosen[chosen != NO_OPTION])
        return sums(self.resource[uses], self.amount[uses], resources)

    def between(self, first: int, last: int) -> "Batch":
        """Requests `first` up to, not including, `last`."""
        option_start = self.option_start[first : last + 1]
        use_start = self.use_start[option_start[0] : option_start[-1] + 1]
        uses = slice(use_start[0], use_start[-1])
        return Batch(
            self.t[first:last],
            self.progress[first:last],
            option_start - option_start[0],
            self.value[option_start[0] : option_start[-1]],
            use_start - use_start[0],
            *self._of_uses(uses),
        )

    def take(self, requests: Ints) -> "Batch":
        option_start, options = take_rows(self.option_start, requests)
        use_start, uses = take_rows(self.use_start, options)
        return Batch(
            self.t[requests],
            self.progress[requests],
            option_start,
            self.value[options],
            use_start,
            *self._of_uses(uses),
        )

    def only_options(self, kept: Ints) -> "Batch":
        """The same requests with just these options, which must be in order."""
        use_start, uses = take_rows(self.use_start, kept)
        option_start = kept.searchsorted(self.option_start)
        return Batch(
            self.t,
            self.progress,
            option_start,
            self.value[kept],
            use_start,
            *self._of_uses(uses),
        )

    def as_charged(self) -> "Batch":
        """With amounts rounded as the ledger rounds them, and values too small to compute with taken as 0."""
        amount = nearest_billionths(self.amount)
        amount /= BILLION
        np.copyto(amount, self.amount, where=self.amount >= FLOAT_EXACT_BELOW)
        is_tiny = (np.abs(self.value) < SMALLEST_VALUE) & (self.value != 0)
        return replace(
            self,
            amount=shared(amount, self.amount),
            value=np.where(is_tiny, 0.0, self.value) if is_tiny.any() else self.value,
        )


@dataclass(frozen=True)
class Flattened:
    """A batch, beside the objects that its options and uses came from."""

    batch: Batch
    options: list[Option]
    accounts: Accounts

    def exact_amount(self, use: int) -> Amount:
        option = int(self.batch.option_of_use[use])
        return list(self.options[option].use.values())[int(use - self.batch.use_start[option])]


def flatten(requests: Sequence[Request], spec: Spec, accounts: Accounts | None = None) -> Flattened:
    """Raises KeyError for a resource that the spec lacks; `check_requests` says where."""
    accounts = Accounts(spec) if accounts is None else accounts
    numbers = accounts if spec.named else spec.index
    option_lists = [request.options for request in requests]
    options = list(chain.from_iterable(option_lists))
    uses = [option.use for option in options]
    value = _array("d", [option.value for option in options])
    batch = Batch(
        _array("q", [NO_T if request.t is None else request.t for request in requests]),
        _array("d", [math.nan if request.progress is None else request.progress for request in requests]),
        starts_of(_array("q", list(map(len, option_lists)))),
        np.minimum(np.maximum(value, -LARGEST_VALUE), LARGEST_VALUE),
        starts_of(_array("q", list(map(len, uses)))),
        _array("i", list(map(numbers.__getitem__, chain.from_iterable(uses)))),
        _array("d", list(chain.from_iterable(map(dict.values, uses)))),
    )
    return Flattened(batch, options, accounts)


def _array(code: str, numbers: Sequence[object]) -> NDArray[Any]:
    """`struct` reads Python's numbers several times as fast as NumPy does. The result is read-only."""
    return np.frombuffer(struct.pack(f"{len(numbers)}{code}", *numbers), code)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Either all of them have `through`, or none, and likewise `ahead`."""
    aheads = [batch.ahead for batch in batches if batch.ahead is not None]
    throughs = [batch.through for batch in batches if batch.through is not None]
    return Batch(
        np.concatenate([batch.t for batch in batches]),
        np.concatenate([batch.progress for batch in batches]),
        starts_of(np.concatenate([np.diff(batch.option_start) for batch in batches])),
        np.concatenate([batch.value for batch in batches]),
        starts_of(np.concatenate([np.diff(batch.use_start) for batch in batches])),
        np.concatenate([batch.resource for batch in batches]),
        np.concatenate([batch.amount for batch in batches]),
        np.concatenate(throughs) if throughs else None,
        np.concatenate(aheads) if aheads else None,
    )
