"""The served ledger, `storage/lua/_ledger.lua` and `commit.lua`, in memory. Its clock is its requests'."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from service.core import calendar
from service.core.accounts import Accounts, lapses_at
from service.core.amounts import Amount, approximately, to_billionths
from service.core.arrays import Floats
from service.core.placing import clock_progress, window_at, window_start
from service.core.request import Option, Outcome, Request
from service.core.spec import Spec
from service.core.view import FIRST_TIMES, RECENT_SECONDS, LedgerView

Reason = Literal["chosen", "fallback", "priced_out", "exhausted", "stopped", "nothing_to_replace"]
Billionths = dict[str, int]

_ANONYMOUS = Request([])


class PlayedDecision(NamedTuple):
    option: Option | None
    reason: Reason
    blocked_by: tuple[str, ...] = ()  # what the options passed over were short of


@dataclass(eq=False)
class Book:
    """The accounts of one span."""

    ends_at: float = math.inf
    used: Counter[str] = field(default_factory=Counter)
    extra: Billionths = field(default_factory=dict)
    value: float = 0.0  # of a period's decisions
    is_forgotten: bool = False


@dataclass(eq=False)
class Entry:
    """A decision, as it stands."""

    index: int  # among all of this ledger's
    period: int
    place: int  # in that period
    books: Mapping[str, Book]  # that it was charged to, by what resets them
    value: float = 0.0
    use: Billionths = field(default_factory=dict)
    overage: Billionths = field(default_factory=dict)  # of a forced sale, or of its settlement
    is_settled: bool = False
    is_released: bool = False


class _Limit(NamedTuple):
    resets: str
    most: float  # in billionths
    family: str | None
    lapses_at: float


class Ledger:
    def __init__(self, spec: Spec, period: int = 1) -> None:
        self.change_spec(spec)
        self.period = period
        self.count = 0  # of all requests
        self.replaced: set[int] = set()
        self.on_outcome: Callable[[Entry, Outcome | None], None] = lambda entry, outcome: None
        self.restart()

    def restart(self) -> None:
        """With nothing used, and a clock that has not been set."""
        self.now = 0.0
        self.began: float | None = None
        self._first_times: tuple[float, ...] = ()
        self._recent = (0.0,) * len(RECENT_SECONDS)
        self._counted_from: float | None = None
        self._counted_at = 0.0
        self.requests = 0  # in this period
        self.stopped = False
        self.entries: dict[str, Entry] = {}  # the latest of each id
        self._is_set = False
        self._window = 0
        self._awaits_window = self.spec.window is not None
        self._books: dict[str, Book] = {resets: Book() for resets in {"period", *self.spec.resets}}
        self._last_period = Book()
        self._due: list[tuple[float, int, Entry, Outcome | None]] = []

    def change_spec(self, spec: Spec) -> None:
        """To one with other limits."""
        self.spec = spec
        self._limits: dict[str, _Limit] = {}

    @property
    def value(self) -> float:
        return self._books["period"].value

    @property
    def used(self) -> Floats:
        return np.array([approximately(self.used_of(name)) for name in self.spec.names])

    def used_of(self, name: str) -> int:
        limit = self._limit(name)
        return self._books[limit.resets].used[name] if limit.lapses_at > self.now else 0

    def left_of(self, name: str) -> float:
        return -self._excess(name, self._books)

    @property
    def next_event(self) -> float:
        """The time at which something next resets, expires or is settled."""
        if not self._is_set or self._awaits_window:
            return -math.inf
        return min(
            self._due[0][0] if self._due else math.inf, *(book.ends_at for book in self._books.values())
        )

    def view(
        self,
        accounts: Accounts | None = None,
        numbers: Iterable[int] | None = None,
        without: str | None = None,
    ) -> LedgerView:
        """Of these accounts, and as if the decision of that id were released."""
        accounts = Accounts(self.spec) if accounts is None else accounts
        earlier = None if without is None else self.entries.get(without)
        self._move(earlier, -1)
        used = np.zeros(accounts.count)
        for number in range(len(used)) if numbers is None else numbers:
            name = accounts.name_of(number)
            used[number] = approximately(self.used_of(name)) - approximately(self._extra(name, self._books))
        self._move(earlier, 1)
        clock = clock_progress(self.spec, self._window, self.now) if not self._awaits_window else None
        counted_seconds = 0.0 if self._counted_from is None else self.now - self._counted_from
        traffic = self._first_times, self._recent_now(), counted_seconds
        return LedgerView(
            used, self.requests, clock, self.period, self._window, self.now, self.began, *traffic
        )

    def advance(self, time: float | str | None) -> None:
        if time is None:
            return
        time = max(float(time), self.now) if self._is_set else float(time)
        while self._due and self._due[0][0] <= time:
            self.now, _, entry, outcome = heapq.heappop(self._due)
            if outcome and not entry.is_released and not entry.is_settled:
                self.settle(entry, outcome.value, outcome.use)
            elif not entry.is_settled:
                self.release(entry)
        self.now = time
        if time >= self.next_event:
            self._turn()

    def begin_period(self) -> None:
        """If there is a window, the next time that is stated lies in this period."""
        self._next_period()
        self._awaits_window = self.spec.window is not None

    def decide(self, ranked: Iterable[Option], request: Request = _ANONYMOUS) -> PlayedDecision:
        """Charge the first of the options, best first, that the spec's `on_exhaustion` allows."""
        earlier = None
        if request.replaces is not None:
            earlier = self.entries.get(request.replaces)
            if earlier is None or earlier.is_released:
                self.count += 1
                return PlayedDecision(None, "nothing_to_replace")
        if self._is_set:
            self._count(self.now if request.time is None else float(request.time))
        self._move(earlier, -1)
        entry = Entry(self.count, self.period, self.requests, self._books)
        decision = self._choose(ranked, entry, request.force)
        self._move(earlier, 1)
        self.count += 1
        self.requests += 1
        if request.id is not None:
            self.entries[request.id] = entry
        if decision.option:
            self._foresee(entry, decision.option.outcome or None, request.hold_seconds)
            if earlier:
                self.release(earlier)
                self.replaced.add(earlier.index)
        return decision

    def settle(self, entry: Entry, value: float | None, use: Mapping[str, Amount] | None) -> None:
        actual = entry.use if use is None else _in_billionths(use)
        before = self._excesses(actual, entry)
        self._move(entry, -1)
        entry.use = actual
        self._move(entry, 1)
        entry.overage = _grown(before, self._excesses(actual, entry))
        entry.books["period"].value += 0.0 if value is None else value - entry.value
        entry.value = entry.value if value is None else value
        entry.is_settled = True
        self.on_outcome(entry, Outcome(value, None if use is None else dict(use)))

    def release(self, entry: Entry) -> None:
        if not entry.is_released:
            self._move(entry, -1)
            entry.is_released = True
            self.on_outcome(entry, None)

    def top_up(self, name: str, extra: Amount) -> None:
        self._books[self._limit(name).resets].extra[name] = to_billionths(extra)

    def _count(self, time: float) -> None:
        if self.began is None:
            self.began = time
        if len(self._first_times) < FIRST_TIMES:
            self._first_times += (time,)
        if self.spec.mode == "paced":
            self._recent = tuple([count + 1 for count in self._recent_now()])
            self._counted_at = self.now
            if self._counted_from is None:
                self._counted_from = self.now

    def _recent_now(self) -> tuple[float, ...]:
        if (age := self.now - self._counted_at) <= 0:
            return self._recent
        pairs = zip(self._recent, RECENT_SECONDS, strict=True)
        return tuple([count * math.exp(-age / seconds) for count, seconds in pairs])

    def _choose(self, ranked: Iterable[Option], entry: Entry, is_forced: bool) -> PlayedDecision:
        if self.stopped and not is_forced:
            return PlayedDecision(None, "stopped")
        rule = self.spec.on_exhaustion
        blocked_by: tuple[str, ...] = ()
        for option in ranked:
            use = _in_billionths(option.use)
            short = () if is_forced or rule == "exceed" else self._short_of(use)
            if not short:
                before = self._excesses(use, entry) if is_forced else {}
                entry.value, entry.use = option.value, use
                self._move(entry, 1)
                entry.overage = _grown(before, self._excesses(use, entry)) if is_forced else {}
                self._books["period"].value += option.value
                return PlayedDecision(option, "fallback" if blocked_by else "chosen", blocked_by)
            blocked_by = tuple(dict.fromkeys(blocked_by + short))
            if rule != "next_best":
                break
        if not blocked_by:
            return PlayedDecision(None, "priced_out")
        self.stopped = rule == "stop"
        return PlayedDecision(None, "exhausted", blocked_by)

    def _foresee(self, entry: Entry, outcome: Outcome | None, hold_seconds: float | None) -> None:
        """A hold expires unless its outcome comes in time."""
        if outcome and (outcome.seconds or 0) < (hold_seconds or math.inf):
            heapq.heappush(self._due, (self.now + (outcome.seconds or 0), entry.index, entry, outcome))
        elif hold_seconds:
            heapq.heappush(self._due, (self.now + hold_seconds, entry.index, entry, None))

    def _turn(self) -> None:
        """Begins the spans that the clock has reached. Before it was set, what was used stays."""
        spec, zone = self.spec, self.spec.timezone
        if self._awaits_window or self.now >= self._books["period"].ends_at:
            window = window_at(spec, self.now)
            passed = 0 if self._awaits_window else window - self._window
            for _ in range(min(passed, 2)):
                self._next_period()
            self.period += max(passed - 2, 0)
            self._window = window
            self._awaits_window = False
            self._books["period"].ends_at = window_start(spec, window + 1)
        for every, book in self._books.items():
            if every in calendar.USUAL_SECONDS and (self.now >= book.ends_at or not self._is_set):
                if self._is_set:
                    book.is_forgotten = True
                    self._books = self._books | {every: (book := Book())}
                book.ends_at = calendar.start_of(every, calendar.span_at(every, self.now, zone) + 1, zone)
        self._is_set = True

    def _next_period(self) -> None:
        self._last_period.is_forgotten = True
        self._last_period = self._books["period"]
        self._books = self._books | {"period": Book()}
        self.period += 1
        self.requests = 0
        self.stopped = False
        self.began = None
        self._first_times = ()

    def _limit(self, name: str) -> _Limit:
        if (limit := self._limits.get(name)) is None:
            spec = self.spec
            family = spec.family_of(name) if name not in spec.index or spec.is_kin(name) else None
            own = spec.resources[name if name in spec.index or family is None else spec.names[family]]
            most = math.inf if own.max is None else to_billionths(own.max)
            of_family = None if family is None else spec.names[family]
            limit = self._limits[name] = _Limit(
                own.resets, most, of_family, lapses_at(spec, name) if of_family else math.inf
            )
        return limit

    def _extra(self, name: str, books: Mapping[str, Book]) -> int:
        limit = self._limit(name)
        extra = books[limit.resets].extra
        return extra.get(name, 0) + extra.get(limit.family or name, 0) * bool(limit.family) if extra else 0

    def _excess(self, name: str, books: Mapping[str, Book]) -> float:
        limit = self._limit(name)
        if limit.lapses_at <= self.now:
            return 0
        return books[limit.resets].used[name] - limit.most - self._extra(name, books)

    def _short_of(self, use: Billionths) -> tuple[str, ...]:
        return tuple(
            [name for name, amount in use.items() if amount and self._excess(name, self._books) + amount > 0]
        )

    def _excesses(self, use: Billionths, entry: Entry) -> Billionths:
        known = [name for name in use if not entry.books[self._limit(name).resets].is_forgotten]
        return {name: int(max(self._excess(name, entry.books), 0)) for name in known}

    def _move(self, entry: Entry | None, sign: int) -> None:
        if entry and not entry.is_released:
            for name, amount in entry.use.items():
                entry.books[self._limit(name).resets].used[name] += sign * amount


def _in_billionths(use: Mapping[str, Amount]) -> Billionths:
    return {name: to_billionths(amount) for name, amount in use.items()}


def _grown(before: Billionths, after: Billionths) -> Billionths:
    return {name: excess - before[name] for name, excess in after.items() if excess > before[name]}
