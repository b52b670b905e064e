"""A translation, as a policy holds it: from stated requests to those that are priced."""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from service.core import calendar
from service.core.arrays import Arrays, Floats, Ints, in_section, section, shared
from service.core.batch import Batch
from service.core.calendar import USUAL_SECONDS
from service.core.samples import Samples
from service.core.spec import Resource, Spec
from service.core.traffic import Folds
from service.pacing import Charges
from service.pacing.price_plan import stage_of
from service.solvers.fixed_point import Flags
from service.translation.columns import SHORT_SPANS, Columns
from service.translation.expectations import Expectations

_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Priced(NamedTuple):
    batch: Batch  # with columns for resources, and expected values and amounts
    resource: Ints  # by use: the declared one


@dataclass(frozen=True)
class Translation:
    stated: Spec  # today's: it may have gained resources since the training, or changed its limits
    columns: Columns
    stretch: float = 1.0  # the translated problem's horizon over the stated one
    expectations: Expectations | None = None
    staying: Floats | None = (
        None  # by declared resource and stage: the share of its use so far that will stay
    )

    @classmethod
    def restore(cls, spec: Spec, arrays: Arrays) -> "Translation":
        """Without arrays, each declared resource is its own column, and members are only capped."""
        if not arrays:
            count = len(spec.resources)
            spans = [float(index not in spec.families.values()) for index in range(count)]
            return cls(spec, Columns(count, list(range(count)), spans))
        columns = msgspec.json.decode(arrays["columns"].tobytes(), type=Columns)
        learned = section(arrays, "expectations")
        expectations = Expectations.restore(learned) if learned else None
        return cls(spec, columns, float(arrays["stretch"][0]), expectations, arrays.get("staying"))

    def arrays(self) -> Arrays:
        return {
            "columns": np.frombuffer(msgspec.json.encode(self.columns), np.uint8),
            "stretch": np.array([self.stretch]),
            **({} if self.staying is None else {"staying": self.staying}),
            **in_section("expectations", self.expectations.arrays() if self.expectations else {}),
        }

    @cached_property
    def resource(self) -> Ints:
        """By column, the declared resource."""
        return np.append(
            self.columns.resource, np.arange(self.columns.declared, len(self.stated.resources))
        ).astype(np.int64)

    @cached_property
    def spans(self) -> Floats:
        families = self.stated.families.values()
        newer = [index not in families for index in range(self.columns.declared, len(self.stated.resources))]
        return np.append(self.columns.spans, newer)

    @cached_property
    def folds(self) -> Folds:
        peakedness = np.zeros(len(self.stated.resources))
        peakedness[list(self.columns.rented)] = [each.peakedness for each in self.columns.rented.values()]
        return Folds(np.where(self.spans > 0, self.spans, 1.0), peakedness[self.resource])

    @cached_property
    def follows_the_period(self) -> Flags:
        """By column: whether its budget lasts as long as the period does."""
        by_resource = np.array([resets not in USUAL_SECONDS for resets in self.stated.resets], np.bool_)
        return by_resource[self.resource] & ~self.folds.is_rented & (self.columns.season is None)

    @cached_property
    def returning(self) -> dict[int, float]:
        """The rentals whose uses last as long as their callers keep them, with the usual seconds."""
        return {k: each.seconds for k, each in self.columns.rented.items() if k not in self.stated.rolling}

    @cached_property
    def lives(self) -> dict[int, float]:
        """By resource, for those with a price whose budget is back within hours: the seconds until it is."""
        spec, priced = self.stated, set(self.resource[self.spans > 0].tolist())
        spans = {index: USUAL_SECONDS[each] for index, each in enumerate(spec.resets) if each in SHORT_SPANS}
        lives = spans | {index: each.seconds for index, each in self.columns.rented.items()}
        return {
            index: life for index, life in lives.items() if index in priced and spec.upper[index] < np.inf
        }

    @property
    def is_endless(self) -> bool:
        """Whether no limit has a last moment."""
        spec = self.stated
        is_limited = (np.isfinite(spec.upper) | (spec.lower > 0))[self.resource]
        return (
            spec.problem != "load_balancing"
            and bool(is_limited.any())
            and not self.follows_the_period[is_limited].any()
        )

    @cached_property
    def spec(self) -> Spec:
        """With the limits of one span, which is what the ledger's balances are compared with."""
        return self._spec_with(np.sign(self.spans))

    @cached_property
    def whole_spec(self) -> Spec:
        """With the limits of all the spans of a period, which is what the samples are priced against."""
        return self._spec_with(self.spans)

    def _spec_with(self, spans: Floats) -> Spec:
        stated, columns = self.stated, self.columns
        limits = list(stated.resources.values())
        names = [*stated.names[: columns.declared], *columns.names, *stated.names[columns.declared :]]
        resources: dict[str, Resource] = {}
        for name, index, count in zip(names, self.resource.tolist(), spans.tolist(), strict=True):
            while name in resources:  # a date that is declared by name, or a member that was since
                name += " "
            own = limits[index]
            count *= not (own.max == 0 and index in stated.named)  # a wallet is only capped
            most, least = (
                None if each is None or not count else each * Decimal(count) for each in (own.max, own.min)
            )
            # A rental's amounts grow with their seconds, so the limit of all its spans bounds them.
            is_bound_by_all = most is None or (index in self.returning and count > 1)
            resources[name] = Resource(most, least, max_at_once=None if is_bound_by_all else own.max)
        return stated.changed(
            resources=resources, kin=(), horizon=max(round(stated.horizon * self.stretch), 1)
        )

    def priced(self, requests: Samples, now: float | Floats | None = None) -> Priced:
        """Given the time `now` they are live, and each must have a time. Otherwise they are samples."""
        batch = requests.batch
        resource = requests.accounts.resource.astype(np.int32)[batch.resource]
        column_of_account, day_of_account = self.columns.of_accounts(requests.accounts, now is not None)
        column = column_of_account.astype(np.int32)[batch.resource]
        through = None
        if self._calendars or self.columns.season:
            through = np.full(len(column), np.nan)
            self._by_calendars(requests, resource, column, through, now)
            if season := self.columns.season:
                day = day_of_account[batch.resource]
                dated = (day == day).nonzero()[0]
                owner = batch.request_of_use[dated]
                lead = day[dated] - calendar.place("day", requests.time, self.stated.timezone)[owner]
                through[dated] = season.through(lead, _evenly_spread(owner) if now is None else 0.5)
        if now is None:
            parts = [self._priced_finals(some) for _, some in requests.in_chunks()]
            value, amount = (np.concatenate(each) for each in zip(*parts, strict=True))
            value, column = shared(value, batch.value), shared(column, batch.resource)
        else:
            value, amount = self._priced_finals(requests)
        ahead = self._ahead(requests, column) if self.columns.rhythms else None
        if ahead is not None and self.columns.levels:
            column, ahead = self.columns.at_levels(column, ahead), None
        priced = replace(batch, value=value, resource=column, amount=amount, through=through, ahead=ahead)
        return Priced(priced, resource)

    def _ahead(self, requests: Samples, column: Ints) -> Floats:
        ahead, rhythms = np.zeros(len(column)), self.columns.rhythms
        local = requests.time + calendar.offset_at(requests.time, self.stated.timezone)
        for index in rhythms.keys() & np.unique(column).tolist() if len(rhythms) > 1 else rhythms:
            uses = (column == index).nonzero()[0]
            owner = requests.batch.request_of_use[uses]
            ahead[uses] = rhythms[index].ahead(
                local[owner], None if requests.recent is None else requests.recent[owner]
            )
        return ahead

    def charges(self, requests: Batch, priced: Priced, progress: Floats) -> Charges:
        """`progress` is by request."""
        most = self.stated.upper[priced.resource]
        priced_most = self.spec.upper[priced.batch.resource]
        lead = np.subtract(priced_most, most, out=np.zeros(len(most)), where=np.isfinite(priced_most + most))
        staying = np.ones(len(most))
        if self.staying is not None:
            stage = stage_of(replace(priced.batch, progress=progress).progress_of_use, self.staying.shape[1])
            row = self.resource[priced.batch.resource]
            known = row < len(self.staying)
            staying[known] = self.staying[row[known], stage[known]]
        return Charges(requests.resource, requests.amount, most, staying, lead)

    @cached_property
    def _calendars(self) -> dict[tuple[str, float | None], Floats]:
        """For each calendar that a price follows and its start, by resource: 1 if it follows that one."""
        own = [(each.every, each.start) for each in self.stated.calendars]
        priced = dict.fromkeys(own[index] for index in self.resource[self.spans > 0].tolist())
        return {
            key: np.array([each == key for each in own]) * 1.0 for key in priced if key[0] in USUAL_SECONDS
        }

    def _by_calendars(
        self, requests: Samples, resource: Ints, column: Ints, through: Floats, now: float | Floats | None
    ) -> None:
        """Fills in how far through its span each use is, and picks its part of the season."""
        zone, time = self.stated.timezone, requests.time
        for (every, start), follows in self._calendars.items():
            if not len(uses := follows[resource].nonzero()[0]):
                continue
            placed = calendar.place(every, time, zone, start)
            if now is not None:
                share = calendar.through(
                    placed, np.floor(calendar.place(every, np.atleast_1d(now), zone, start))
                )
            elif np.isnan(time).any() or np.ptp(placed) < 0.8:  # they say nothing of the rest of a span
                share = _evenly_spread(np.arange(len(time)))
            else:
                share = placed % 1
            through[uses] = share[requests.batch.request_of_use[uses]]
            for index, (first, count) in self.columns.phases.items():
                own = uses[resource[uses] == index]
                column[own] = first + np.floor(placed[requests.batch.request_of_use[own]]) % count

    def expected(self, requests: Samples) -> tuple[Floats, Floats, Floats]:
        """The value by option, and by use the final amount and the seconds until the rest is back."""
        batch, resource = requests.batch, requests.accounts.resource[requests.batch.resource]
        value, amount, seconds = batch.value, batch.amount, np.zeros(1)
        if self.expectations:
            value, amount, seconds = self.expectations.finals(requests, resource)
        if told := requests.expected:
            option = batch.option_of_use
            value = np.where(told.is_stated, told.value, value)
            amount = np.where(told.is_stated[option], told.amount, amount)
            seconds = np.where(np.isnan(told.seconds[option]), seconds, told.seconds[option])
        return value, amount, seconds

    def _priced_finals(self, requests: Samples) -> tuple[Floats, Floats]:
        """Use that comes back counts by how long it is held, beside the usual time."""
        value, amount, seconds = self.expected(requests)
        if self.returning:
            batch, resource = requests.batch, requests.accounts.resource[requests.batch.resource]
            usual = np.zeros(len(self.stated.resources))
            usual[list(self.returning)] = list(self.returning.values())
            # With no times to go by, as when a rolling limit was lifted, a use counts as a usual one.
            is_held = (usual[resource] > 0) & (self.expectations is not None or seconds > 0)
            amount = np.divide(batch.amount * seconds, usual[resource], out=amount.copy(), where=is_held)
        return value, amount


def _evenly_spread(index: Ints) -> Floats:
    return (index * _GOLDEN_RATIO + 0.5) % 1
