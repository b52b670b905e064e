"""The served ledger, `storage/lua/_ledger.lua` and `commit.lua`, in memory. Its clock is its requests'."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from service.core import calendar
from service.core.accounts import Accounts, lapses_at
from service.core.amounts import Amount, approximately, to_billionths
from service.core.arrays import Floats
from service.core.calendar import Calendar
from service.core.placing import clock_progress, window_at, window_start
from service.core.request import Option, Outcome, Request, earlier_of
from service.core.spec import Spec
from service.core.view import FIRST_TIMES, RECENT_SECONDS, LedgerView

Reason = Literal["chosen", "fallback", "priced_out", "exhausted", "stopped", "nothing_to_replace"]
Billionths = dict[str, int]

_ANONYMOUS = Request([])
_PERIOD = Calendar("period")


class PlayedDecision(NamedTuple):
    option: Option | None
    reason: Reason
    blocked_by: tuple[str, ...] = ()  # what the options passed over were short of


@dataclass(eq=False)
class Book:
    """The accounts of one span. A rolling limit's are slices, whose balances are summed in a `whole`."""

    ends_at: float = math.inf
    used: Counter[str] = field(default_factory=Counter)
    extra: Counter[str] = field(default_factory=Counter)
    credit: Counter[str] = field(default_factory=Counter)
    value: float = 0.0  # of a period's decisions
    is_forgotten: bool = False
    whole: "Book | None" = None

    def add(self, what: str, name: str, billionths: int) -> None:
        getattr(self, what)[name] += billionths
        if self.whole and not self.is_forgotten:
            getattr(self.whole, what)[name] += billionths


Line = tuple[str, Book, int]


@dataclass(eq=False)
class Entry:
    """A decision, as it stands."""

    index: int  # among all of this ledger's
    period: int
    place: int  # in that period
    books: Mapping[Calendar, Book]  # of the moment when it was made
    value: float = 0.0
    charge: Sequence[Line] = ()
    overage: Billionths = field(default_factory=dict)  # of a forced sale, or of its settlement
    is_settled: bool = False
    is_released: bool = False

    @property
    def use(self) -> Billionths:
        use: Billionths = {}
        for name, _, amount in self.charge:
            use[name] = use.get(name, 0) + amount
        return use


class _Limit(NamedTuple):
    calendar: Calendar
    most: float  # in billionths
    family: str | None
    lapses_at: float


class Ledger:
    def __init__(self, spec: Spec, period: int = 1) -> None:
        self.change_spec(spec)
        self.period = period
        self.count = 0  # of all requests
        self.events = 0  # how often time has changed the books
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
        self._next_turn = -math.inf
        self._window = 0
        self._awaits_window = self.spec.window is not None
        self._books = {
            each: Book(whole=Book() if each.rolling_seconds else None)
            for each in {_PERIOD, *self.spec.calendars}
        }
        self._slices: dict[Calendar, deque[Book]] = {
            each: deque() for each in self._books if each.rolling_seconds
        }
        self._last_period = Book()
        self._due: list[tuple[float, int, Entry, Outcome | None]] = []

    def change_spec(self, spec: Spec) -> None:
        """To one with other limits."""
        self.spec = spec
        self._limits: dict[str, _Limit] = {}

    @property
    def value(self) -> float:
        return self._books[_PERIOD].value

    @property
    def used(self) -> Floats:
        return np.array([approximately(self.used_of(name)) for name in self.spec.names])

    def used_of(self, name: str) -> int:
        limit = self._limit(name)
        book = self._books[limit.calendar]
        return (book.whole or book).used[name] if limit.lapses_at > self.now else 0

    def balance_of(self, name: str) -> float:
        """As prices count it: less top-ups and credits."""
        used, extra = approximately(self.used_of(name)), self._extra(name, self._present(name))
        return used - approximately(extra) if extra else used

    def left_of(self, name: str) -> float:
        return -self._excess(name, self._present(name))

    @property
    def next_event(self) -> float:
        """The time at which something next resets, expires or is settled."""
        return min(self._due[0][0], self._next_turn) if self._due else self._next_turn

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
            used[number] = self.balance_of(accounts.name_of(number))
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
        self.events += time >= self.next_event
        while self._due and self._due[0][0] <= time:
            self.now, _, entry, outcome = heapq.heappop(self._due)
            if outcome and not entry.is_released and not entry.is_settled:
                self.settle(entry, outcome.value, outcome.use)
            elif not entry.is_settled:
                self.release(entry)
        self.now = time
        if time >= self._next_turn:
            self._turn()

    def begin_period(self) -> None:
        """If there is a window, the next time that is stated lies in this period."""
        self._next_period()
        self._awaits_window = self.spec.window is not None
        self._next_turn = -math.inf if self._awaits_window else self._next_turn

    def decide(self, ranked: Iterable[Option], request: Request = _ANONYMOUS) -> PlayedDecision:
        """Charge the first of the options, best first, that the spec's `on_exhaustion` allows."""
        earlier = None
        if (earlier_id := earlier_of(request)) is not None:
            earlier = self.entries.get(earlier_id)
            if earlier is None or earlier.is_released:
                self.count += 1
                return PlayedDecision(None, "nothing_to_replace")
        if self._is_set:
            self._count(self.now if request.time is None else float(request.time))
        entry = Entry(self.count, self.period, self.requests, self._books)
        amended = earlier if request.amends is not None else None
        if earlier and not amended:
            self._move(earlier, -1)
        decision = self._choose(ranked, entry, request.force, amended)
        if earlier and not amended:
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
        """A released one is charged again, as a hold that is settled late by force."""
        kept, growth = self._corrected(entry, entry.use if use is None else _in_billionths(use), None)
        self._move(entry, -1)
        entry.charge, was_released, entry.is_released = kept + growth, entry.is_released, False
        self._move(entry, 1)
        entry.overage = self._overage(entry.charge if was_released else growth)
        entry.books[_PERIOD].value += 0.0 if value is None else value - entry.value
        entry.value = entry.value if value is None else value
        entry.is_settled = True
        self.on_outcome(entry, Outcome(value, None if use is None else dict(use)))

    def release(self, entry: Entry) -> None:
        if not entry.is_released:
            self._move(entry, -1)
            entry.is_released = True
            self.on_outcome(entry, None)

    def top_up(self, name: str, extra: Amount) -> None:
        book = self._present(name)
        for each in (*self._slices.get(self._limit(name).calendar, ()), book):
            each.add("extra", name, -each.extra[name])
        book.add("extra", name, to_billionths(extra))

    def credit(self, name: str, amount: Amount) -> None:
        self._present(name).add(
            "credit", name, to_billionths(amount) if amount >= 0 else -to_billionths(-amount)
        )

    def _choose(
        self, ranked: Iterable[Option], entry: Entry, is_forced: bool, amended: Entry | None
    ) -> PlayedDecision:
        rule, is_stopped = self.spec.on_exhaustion, self.stopped and not is_forced
        blocked_by: tuple[str, ...] = ()
        for place, option in enumerate(ranked):
            may_grow = not is_stopped and (rule == "next_best" or not place)
            if not (may_grow or amended):
                break
            use = _in_billionths(option.use)
            if amended:
                kept, growth = self._corrected(amended, use, self._books)
            else:
                kept, growth = [], [(name, self._present(name), amount) for name, amount in use.items()]
            if not may_grow and any(amount for _, _, amount in growth):
                continue
            short = () if is_forced or rule == "exceed" else self._short_of(growth)
            if not short:
                entry.value, entry.charge = option.value, kept + growth if kept else growth
                self._move(entry, 1)
                if is_forced:
                    self._move(amended, -1)
                    entry.overage = self._overage(growth)
                    self._move(amended, 1)
                self._books[_PERIOD].value += option.value
                return PlayedDecision(option, "fallback" if blocked_by else "chosen", blocked_by)
            blocked_by = tuple(dict.fromkeys(blocked_by + short))
        if is_stopped or not blocked_by:
            return PlayedDecision(None, "stopped" if is_stopped else "priced_out")
        self.stopped = rule == "stop"
        return PlayedDecision(None, "exhausted", blocked_by)

    def _corrected(
        self, entry: Entry, use: Billionths, growing_in: Mapping[Calendar, Book] | None
    ) -> tuple[list[Line], list[Line]]:
        """What stays in the spans that were charged, and the growth. A settlement's goes to the last."""
        left, last, kept = dict(use), {}, []
        for name, book, amount in entry.charge:
            if name in left:
                kept.append((name, book, staying := min(amount, left[name])))
                left[name], last[name] = left[name] - staying, book
        if growing_in:
            return kept, [(name, growing_in[self._limit(name).calendar], rest) for name, rest in left.items()]
        growth = [
            (name, last.get(name) or entry.books[self._limit(name).calendar], rest)
            for name, rest in left.items()
            if rest or name not in last
        ]
        return kept, growth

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

    def _foresee(self, entry: Entry, outcome: Outcome | None, hold_seconds: float | None) -> None:
        """A hold expires unless its outcome comes in time."""
        if outcome and (outcome.seconds or 0) < (hold_seconds or math.inf):
            heapq.heappush(self._due, (self.now + (outcome.seconds or 0), entry.index, entry, outcome))
        elif hold_seconds:
            heapq.heappush(self._due, (self.now + hold_seconds, entry.index, entry, None))

    def _turn(self) -> None:
        """Begins the spans that the clock has reached. Before it was set, what was used stays."""
        spec, zone = self.spec, self.spec.timezone
        if self._awaits_window or self.now >= self._books[_PERIOD].ends_at:
            window = window_at(spec, self.now)
            passed = 0 if self._awaits_window else window - self._window
            for _ in range(min(passed, 2)):
                self._next_period()
            self.period += max(passed - 2, 0)
            self._window = window
            self._awaits_window = False
            self._books[_PERIOD].ends_at = window_start(spec, window + 1)
        for each, book in self._books.items():
            has_spans = each.rolling_seconds or each.every in calendar.USUAL_SECONDS
            if has_spans and (self.now >= book.ends_at or not self._is_set):
                if self._is_set:
                    self._end(each, book)
                    self._books = self._books | {each: (book := Book(whole=book.whole))}
                book.ends_at = each.next_reset(self.now, zone)
        self._is_set = True
        self._next_turn = min(book.ends_at for book in self._books.values())

    def _end(self, its_calendar: Calendar, book: Book) -> None:
        if not (book.whole and its_calendar.rolling_seconds):
            book.is_forgotten = True
            return
        slices = self._slices[its_calendar]
        slices.append(book)
        while slices and slices[0].ends_at + its_calendar.rolling_seconds <= self.now:
            passed = slices.popleft()
            passed.is_forgotten = True
            for what in ("used", "extra", "credit"):
                getattr(book.whole, what).subtract(getattr(passed, what))

    def _next_period(self) -> None:
        self._last_period.is_forgotten = True
        self._last_period = self._books[_PERIOD]
        self._books = self._books | {_PERIOD: Book()}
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
                own.calendar, most, of_family, lapses_at(spec, name) if of_family else math.inf
            )
        return limit

    def _present(self, name: str) -> Book:
        return self._books[self._limit(name).calendar]

    def _extra(self, name: str, book: Book) -> int:
        book = book.whole or book
        if not (book.extra or book.credit):
            return 0
        family = self._limit(name).family
        return book.extra[name] + book.credit[name] + (book.extra[family] if family else 0)

    def _excess(self, name: str, book: Book) -> float:
        limit = self._limit(name)
        if limit.lapses_at <= self.now:
            return 0
        return (book.whole or book).used[name] - limit.most - self._extra(name, book)

    def _short_of(self, lines: list[Line]) -> tuple[str, ...]:
        return tuple(
            [name for name, book, amount in lines if amount and self._excess(name, book) + amount > 0]
        )

    def _overage(self, lines: Sequence[Line]) -> Billionths:
        """Once they are charged."""
        added: Counter[tuple[str, Book]] = Counter()
        for name, book, amount in lines:
            added[name, book.whole or book] += 0 if book.is_forgotten else amount
        overage: Counter[str] = Counter()
        for (name, book), amount in added.items():
            overage[name] += int(max(min(amount, self._excess(name, book)), 0))
        return dict(+overage)

    def _move(self, entry: Entry | None, sign: int) -> None:
        if entry and not entry.is_released:
            for name, book, amount in entry.charge:
                book.used[name] += sign * amount
                if book.whole and not book.is_forgotten:
                    book.whole.used[name] += sign * amount


def _in_billionths(use: Mapping[str, Amount]) -> Billionths:
    return {name: to_billionths(amount) for name, amount in use.items()}
