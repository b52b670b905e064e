"""Requests as they were stated, in flat arrays: with their times, their members and what they came to."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core.accounts import Accounts
from service.core.arrays import Floats, Ints, shared, take_rows
from service.core.batch import LARGEST_VALUE, Batch, Flattened, concatenate, flatten
from service.core.errors import Invalid
from service.core.request import Request
from service.core.spec import Spec

_CHUNK_REQUESTS = 50_000


class Finals(NamedTuple):
    """What options came to, or are expected to. One that does not say has its own value and use."""

    is_stated: NDArray[np.bool_]  # by option
    value: Floats  # by option
    seconds: Floats  # by option; NaN where absent
    amount: Floats  # by use

    @classmethod
    def unstated(cls, batch: Batch) -> "Finals":
        options = len(batch.value)
        return cls(np.zeros(options, np.bool_), batch.value, np.full(options, np.nan), batch.amount)

    def take(self, options: Ints, uses: Ints) -> "Finals":
        return Finals(self.is_stated[options], self.value[options], self.seconds[options], self.amount[uses])


@dataclass(frozen=True)
class Samples:
    batch: Batch  # its resources are the numbers of `accounts`
    accounts: Accounts
    option_name: Ints  # by option: an index into `option_names`
    option_names: list[str]
    time: Floats  # by request; NaN where absent
    outcomes: Finals | None = None
    expected: Finals | None = None
    # By request: the counts of the latest traffic that it met, and then how many seconds they had run.
    recent: NDArray[np.float32] | None = None

    def __len__(self) -> int:
        return len(self.batch)

    def take(self, requests: Ints) -> "Samples":
        options = take_rows(self.batch.option_start, requests)[1]
        return self._with(self.batch.take(requests), options, requests)

    def in_chunks(self) -> Iterator[tuple[slice, "Samples"]]:
        """Each after the place of its options. Work on a chunk needs little memory beside the whole."""
        for first in range(0, len(self), _CHUNK_REQUESTS):
            last = min(first + _CHUNK_REQUESTS, len(self))
            chunk = self if last - first == len(self) else self.take(np.arange(first, last))
            yield slice(*self.batch.option_start[[first, last]]), chunk

    def only_options(self, options: Ints) -> "Samples":
        return self._with(self.batch.only_options(options), options, slice(None))

    def _with(self, batch: Batch, options: Ints, requests: Ints | slice) -> "Samples":
        finals = [self.outcomes, self.expected]
        if any(finals):
            uses = take_rows(self.batch.use_start, options)[1]
            finals = [each and each.take(options, uses) for each in finals]
        names, recent = self.option_name[options], None if self.recent is None else self.recent[requests]
        outcomes, expected = finals
        return Samples(
            batch, self.accounts, names, self.option_names, self.time[requests], outcomes, expected, recent
        )


class Source(NamedTuple):
    samples: Samples  # each has a progress
    horizon: float  # how many requests of a period they stand for


def as_samples(requests: Sequence[Request], flat: Flattened, with_ids: bool = True) -> Samples:
    """Without their outcomes, which nothing that decides may see."""
    names: defaultdict[str, int] = defaultdict(count().__next__)
    codes = np.array([names[option.id] for option in flat.options] if with_ids else (), np.int32)
    time = np.array([request.time for request in requests], np.float64)
    return Samples(flat.batch, flat.accounts, codes, list(names), time, None, finals_of(flat, "expected"))


def gather_samples(
    chunks: Iterable[Sequence[Request]], spec: Spec, accounts: Accounts | None = None
) -> Samples:
    """Holds one chunk of objects at a time. The requests must have passed `check_requests`."""
    accounts = Accounts(spec) if accounts is None else accounts
    parts = []
    for chunk in filter(None, chunks):
        flat = flatten(chunk, spec, accounts)
        parts.append(replace(as_samples(chunk, flat), outcomes=finals_of(flat, "outcome")))
    if not parts:
        raise Invalid("samples: there are none; send at least one", "no_samples")
    return joined(parts)


def joined(parts: Sequence[Samples]) -> Samples:
    """They must share their accounts."""
    names: defaultdict[str, int] = defaultdict(count().__next__)
    codes = [
        np.array([names[name] for name in part.option_names], np.int32)[part.option_name] for part in parts
    ]

    batch = concatenate([part.batch for part in parts])

    def finals(each: list[Finals | None]) -> Finals | None:
        if not any(each):
            return None
        whole = [stated or Finals.unstated(part.batch) for stated, part in zip(each, parts, strict=True)]
        is_stated, value, seconds, amount = map(np.concatenate, zip(*whole, strict=True))
        return Finals(is_stated, shared(value, batch.value), seconds, shared(amount, batch.amount))

    recents = [part.recent for part in parts if part.recent is not None]
    return Samples(
        batch,
        parts[0].accounts,
        np.concatenate(codes),
        list(names),
        np.concatenate([part.time for part in parts]),
        finals([part.outcomes for part in parts]),
        finals([part.expected for part in parts]),
        np.concatenate(recents) if len(recents) == len(parts) else None,
    )


def finals_of(flat: Flattened, field: Literal["outcome", "expected"]) -> Finals | None:
    """None if no option has that field. A resource that only the outcome uses is left out."""
    options = flat.options
    if not any(map(attrgetter(field), options)):
        return None
    stated = list(map(attrgetter(field), options))
    value, seconds, amount = [], [], []
    for option, final in zip(options, stated, strict=True):
        value.append(final.value if final and final.value is not None else option.value)
        seconds.append(final.seconds if final else None)
        use = final.use if final and final.use is not None else option.use
        amount += [use.get(name, 0.0) for name in option.use]
    return Finals(
        np.array(list(map(bool, stated))),
        np.array(value, np.float64).clip(-LARGEST_VALUE, LARGEST_VALUE),
        np.array(seconds, np.float64),
        np.array(amount, np.float64),
    )
