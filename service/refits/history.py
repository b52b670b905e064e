"""The kept requests as columns, in order of arrival, and the traffic that they stand for."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core.accounts import Accounts
from service.core.arrays import Floats, Ints, order_within, starts_of, take_rows
from service.core.batch import LARGEST_VALUE, NO_OPTION, NO_T
from service.core.placing import beginning, window_place
from service.core.request import Option, Request
from service.core.samples import Finals, Samples, gather_samples, joined
from service.core.spec import Spec
from service.core.view import FIRST_TIMES
from service.refits.kept import OUTCOME_ERA, STAMP, outcome_in, request_in

_NONE = np.zeros(0, np.int64)


class _Table(NamedTuple):
    """Requests in any order. Their accounts and option ids have numbers of the table's own."""

    stamps: Floats  # by field of `STAMP`, and by row
    chosen: Ints  # by row: the place of its option among its own, or NO_OPTION
    samples: Samples | None  # None while there are no rows


@dataclass(frozen=True)
class History:
    _table: _Table
    _rows: Ints
    recent: NDArray[np.float32] | None = None  # as in `Samples`, where a rhythm may need that

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, some: slice | Ints | NDArray[np.bool_]) -> "History":
        return History(self._table, self._rows[some], None if self.recent is None else self.recent[some])

    @cached_property
    def period(self) -> Ints:
        return self._stamp(0).astype(np.int64)

    @cached_property
    def place(self) -> Ints:
        return self._stamp(1).astype(np.int64)

    @cached_property
    def now(self) -> Floats:
        """The allocator's time when each was decided."""
        return self._stamp(2)

    @cached_property
    def era(self) -> Ints:
        return self._stamp(3).astype(np.int64)

    @property
    def chosen(self) -> Ints:
        return self._table.chosen[self._rows]

    @property
    def is_timed(self) -> NDArray[np.bool_]:
        return ~np.isnan(self._stated.time[self._rows])

    @cached_property
    def time(self) -> Floats:
        return np.where(self.is_timed, self._stated.time[self._rows], self.now)

    @property
    def has_outcomes(self) -> bool:
        """Whether any of all the kept requests has one."""
        return bool(self._table.samples and self._table.samples.outcomes)

    @property
    def length(self) -> int:
        """How many requests of its period had come with the last of these."""
        return int(self.place[-1]) + 1

    @property
    def count(self) -> int:
        """How many requests came from the first of these to the last, if they are of one period."""
        return int(self.place[-1] - self.place[0]) + 1

    @property
    def seconds(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def rate(self) -> float:
        """Requests a second. NaN if no time passed."""
        return (self.count - 1) / self.seconds if self.seconds > 0 else np.nan

    def cut(self, is_last: NDArray[np.bool_]) -> list["History"]:
        """After each request that is flagged. The very last has no flag."""
        edges = [0, *(is_last.nonzero()[0] + 1).tolist(), len(self)] if len(self) else []
        return [self[first:last] for first, last in pairwise(edges)]

    def by_period(self) -> dict[int, "History"]:
        return {int(some.period[0]): some for some in self.cut(np.diff(self.period) != 0)}

    def stated_progress(self, horizon: int) -> Floats:
        """NaN where a request states neither that nor a `t`."""
        progress, t = self._stated.batch.progress[self._rows], self._stated.batch.t[self._rows]
        return np.where(np.isnan(progress) & (t != NO_T), t / horizon, progress) if horizon else progress

    def progress(self, spec: Spec, length: int, period_seconds: float) -> Floats:
        """As when they were decided. But where only its place tells, a request's period has this length."""
        times, progress = self.time, self.place / max(length, 1)
        if spec.window:
            progress = window_place(spec, times) % 1
        elif period_seconds > 0 and self.is_timed.all():
            progress = (times - beginning(times[:FIRST_TIMES].tolist(), period_seconds)) / period_seconds
        stated = self.stated_progress(spec.horizon)
        placed: Floats = np.where(np.isnan(stated), progress, stated).clip(0, 1)
        return placed

    def as_samples(self, accounts: Accounts, progress: Floats) -> Samples:
        """Without their outcomes."""
        samples = _numbered(replace(self._stated, outcomes=None).take(self._rows), accounts)
        batch = replace(samples.batch.as_charged(), progress=progress)
        return replace(samples, batch=batch, time=self.time, recent=self.recent)

    def with_outcomes(self, accounts: Accounts) -> Samples:
        """A chosen option has one, once it was settled or released."""
        return _numbered(self._stated.take(self._rows), accounts)

    def as_they_went(self, accounts: Accounts) -> Samples:
        """Each must have been accepted, and has only that option."""
        samples = self._stated.take(self._rows)
        samples = samples.only_options(samples.batch.option_start[:-1] + self.chosen)
        return replace(_numbered(samples, accounts), time=self.time)

    def offers(self) -> list[tuple[str, int]]:
        """How often each option id was offered, the most frequent first."""
        options = take_rows(self._stated.batch.option_start, self._rows)[1]
        codes, names = self._stated.option_name[options], self._stated.option_names
        met, counts = _in_order_met(codes, len(names)).tolist(), np.bincount(codes).tolist()
        return sorted([(names[code], counts[code]) for code in met], key=lambda pair: -pair[1])

    def _stamp(self, field: int) -> Floats:
        stamps: Floats = self._table.stamps[field].take(self._rows)
        return stamps

    @property
    def _stated(self) -> Samples:
        assert self._table.samples
        return self._table.samples


class _Endings(NamedTuple):
    row: Ints  # of its request, or -1
    now: Floats
    is_release: NDArray[np.bool_]
    value: Floats
    uses: Ints  # how many of `amount` are its own
    amount: Floats


class Unpacker:
    """One that is asked again decodes only what is new to it."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._forget()

    def _forget(self) -> None:
        self._accounts = Accounts(self._spec)
        self._number_of: dict[bytes, int] = {}  # a request's row, or the complement of an ending's
        self._accepted: dict[tuple[float, float], tuple[int, Option]] = {}  # by period and place
        self._table = _Table(np.zeros((4, 0)), _NONE, None)
        self._endings = _Endings(_NONE, np.zeros(0), np.zeros(0, np.bool_), np.zeros(0), _NONE, np.zeros(0))

    def unpack(self, members: Sequence[bytes]) -> History:
        if len(self._number_of) > 2 * len(members):
            self._forget()
        unknown = np.iinfo(np.int64).max
        numbers = np.fromiter(map(self._number_of.get, members, repeat(unknown)), np.int64, len(members))
        places = (numbers == unknown).nonzero()[0]
        new = [members[place] for place in places.tolist()]
        stamps = np.frombuffer(b"".join([each[: STAMP.size] for each in new]), "<f8").reshape(-1, 4)
        self._add_requests(new, stamps)
        self._add_endings(new, stamps)
        numbers[places] = list(map(self._number_of.__getitem__, new))

        table, rows = self._table, numbers[numbers >= 0]
        rows = rows[order_within(table.stamps[0].take(rows), table.stamps[1].take(rows))]
        if table.samples:
            samples = replace(table.samples, outcomes=self._outcomes(rows, ~numbers[numbers < 0]))
            table = table._replace(samples=samples)
        return History(table, rows)

    def _add_requests(self, new: list[bytes], stamps: Floats) -> None:
        own, table = (stamps[:, 3] != OUTCOME_ERA).nonzero()[0], self._table
        if not len(own):
            return
        requests: list[Request] = []
        chosen = np.full(len(own), NO_OPTION)
        for k, (index, (period, place)) in enumerate(
            zip(own.tolist(), stamps[own, :2].tolist(), strict=True)
        ):
            request, its_option = request_in(new[index])
            requests.append(request)
            self._number_of[new[index]] = row = len(table.chosen) + k
            if its_option != NO_OPTION:
                chosen[k], self._accepted[period, place] = its_option, (row, request.options[its_option])
        added = replace(gather_samples([requests], self._spec, self._accounts), outcomes=None)
        self._table = _Table(
            np.concatenate([table.stamps, stamps[own].T], axis=1),
            np.append(table.chosen, chosen),
            joined([table.samples, added]) if table.samples else added,
        )

    def _add_endings(self, new: list[bytes], stamps: Floats) -> None:
        own, found = (stamps[:, 3] == OUTCOME_ERA).nonzero()[0], []
        amounts: list[object] = []
        absent = (-1, Option(""))
        for k, (index, (period, place, now, _)) in enumerate(
            zip(own.tolist(), stamps[own].tolist(), strict=True)
        ):
            self._number_of[new[index]] = ~(len(self._endings.row) + k)
            (row, option), outcome = self._accepted.get((period, place), absent), outcome_in(new[index])
            use = option.use if outcome.use is None else outcome.use
            amounts += [use.get(name, 0.0) for name in option.use]
            value = option.value if outcome.value is None else outcome.value
            found.append((row, now, len(new[index]) == STAMP.size, value, len(option.use)))
        if found:
            pairs = zip(self._endings, (*zip(*found, strict=True), amounts), strict=True)
            self._endings = _Endings(*(np.append(old, np.array(added, old.dtype)) for old, added in pairs))

    def _outcomes(self, rows: Ints, endings: Ints) -> Finals | None:
        """Of a settlement and a later release, the release is the outcome."""
        (stamps, chosen, samples), known = self._table, self._endings
        assert samples
        is_kept = np.zeros(len(chosen) + 1, np.bool_)
        is_kept[rows] = True
        endings = endings[is_kept[known.row[endings]]]
        if not len(endings):
            return None
        is_release, ending_of = known.is_release[endings], np.full(len(chosen), -1)
        for some in (endings[~is_release][::-1], endings[is_release]):
            ending_of[known.row[some]] = some
        ended = (ending_of >= 0).nonzero()[0]
        endings, options = ending_of[ended], samples.batch.option_start[ended] + chosen[ended]
        final = deepcopy(Finals.unstated(samples.batch))
        final.is_stated[options] = True
        final.value[options] = known.value[endings].clip(-LARGEST_VALUE, LARGEST_VALUE)
        final.seconds[options] = np.maximum(known.now[endings] - stamps[2, ended], 0.0)
        amounts = known.amount[take_rows(starts_of(known.uses), endings)[1]]
        final.amount[take_rows(samples.batch.use_start, options)[1]] = amounts
        return final


def _numbered(samples: Samples, accounts: Accounts) -> Samples:
    """As if only these requests had been read, so that what else the table holds can change no result."""
    batch, own = samples.batch, samples.accounts
    if accounts.spec.named:
        met, number = _in_order_met(batch.resource, own.count), np.empty(own.count, np.int32)
        number[met] = [accounts[own.name_of(each)] for each in met.tolist()]
        batch = replace(batch, resource=number[batch.resource])
    met = _in_order_met(samples.option_name, len(samples.option_names))
    code = np.empty(len(samples.option_names), np.int32)
    code[met] = np.arange(len(met))
    names = [samples.option_names[each] for each in met.tolist()]
    outcomes, expected = (
        each if each and each.is_stated.any() else None for each in (samples.outcomes, samples.expected)
    )
    return Samples(batch, accounts, code[samples.option_name], names, samples.time, outcomes, expected)


def _in_order_met(numbers: Ints, count: int) -> Ints:
    first = np.full(count, len(numbers))
    first[numbers[::-1]] = np.arange(len(numbers))[::-1]
    met: Ints = numbers[np.sort(first[first < len(numbers)])]
    return met
