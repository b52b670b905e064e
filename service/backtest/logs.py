"""Logs of live requests, cut into periods, and a preview drawn from one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.accounts import Accounts
from service.core.arrays import Floats, Ints, starts_of, take_rows
from service.core.batch import NO_OPTION, Batch
from service.core.errors import Invalid, quoted
from service.core.placing import window_place, with_progress_by_time
from service.core.request import Option, Request
from service.core.samples import Finals, Samples, gather_samples
from service.core.spec import Spec
from service.core.view import LedgerView
from service.pacing import progress_of
from service.replay.ledger import Ledger


@dataclass(frozen=True)
class Log:
    """One period."""

    requests: Sequence[Request]
    stated: Samples
    final: Finals  # what each option would come to, by its outcome or its hold's expiry
    batch: Batch  # with those values and amounts, and for a member its family
    time: Floats  # the clock at each request, or NaN before it is set
    progress: Floats  # by request, as the service would take it; above 1 past the horizon
    timeline: int  # the same for periods that follow each other in time
    is_first_of_its_input: bool

    def begin(self, ledger: Ledger, before: "Log | None") -> None:
        """Brings a ledger from the period before to this one. Within an input, the window does that."""
        if before and self.is_first_of_its_input:
            ledger.begin_period()
            if self.timeline != before.timeline:
                ledger.restart()

    def chosen(self, options: Sequence[Option | None]) -> Ints:
        """Each request's option as an index into the batch."""
        starts = self.batch.option_start.tolist()
        return np.array(
            [
                NO_OPTION if option is None else start + request.options.index(option)
                for request, option, start in zip(self.requests, options, starts, strict=False)
            ],
            np.int64,
        )

    def uses(self, chosen: Ints) -> Ints:
        """The uses of the chosen options, in order of arrival."""
        return take_rows(self.batch.use_start, chosen[chosen != NO_OPTION])[1]

    @cached_property
    def is_amending(self) -> NDArray[np.bool_]:
        """By use. Some of it may be owned already, and stay charged to an earlier span."""
        return np.array([each.amends is not None for each in self.requests])[self.batch.request_of_use]

    @cached_property
    def median_use(self) -> Floats:
        """By resource, over the options that use it; zero if none does."""
        positive = self.batch.amount > 0
        resource, amount = self.batch.resource[positive], self.batch.amount[positive]
        count = np.bincount(resource, minlength=len(self.stated.accounts.spec.names))
        ordered = np.append(amount[np.lexsort((amount, resource))], 0.0)
        return np.where(count > 0, ordered[starts_of(count)[:-1] + np.maximum(count - 1, 0) // 2], 0.0)


class Budgets(NamedTuple):
    """Every account in each of its spans. Those that reset with the period come first, by period."""

    resource: Ints  # by budget: the declared one, or -1 for a place that no budget takes
    of_use: list[Ints]  # by log, then by use


def logs_of(spec: Spec, inputs: Sequence[Sequence[Request]], period_seconds: float) -> list[Log]:
    """Each input begins a period, and a window cuts one that has times into more."""
    if not inputs:
        raise Invalid("requests: there are none; give at least one period")
    accounts, logs = Accounts(spec), list[Log]()
    for number, given in enumerate(inputs, 1):
        try:
            if not given:
                raise Invalid("requests: there are none; give at least one")
            requests = without_retries(given)
        except Invalid as error:
            raise (error.at(f"period {number}") if len(inputs) > 1 else error) from None
        time = np.fmax.accumulate(np.array([request.time for request in requests], np.float64))
        # An input that goes back in time is another world, in which nothing has been used yet.
        timeline = logs[-1].timeline + bool(time[0] < logs[-1].time[-1]) if logs else 0
        window = np.floor(window_place(spec, time)) if spec.window else np.zeros(1)
        turns = (np.diff(window) > 0).nonzero()[0] + 1
        for first, last in pairwise([0, *turns, len(requests)]):
            logs.append(
                _log(requests[first:last], time[first:last], accounts, period_seconds, timeline, first == 0)
            )
    return logs


def has_spans(own: calendar.Calendar) -> bool:
    return bool(own.rolling_seconds) or own.every in calendar.USUAL_SECONDS


def budgets_of(spec: Spec, logs: Sequence[Log]) -> Budgets:
    declared, resets = len(spec.resources), np.array(spec.resets)
    resource_of_account = logs[0].stated.accounts.resource
    calendars = {own: k for k, own in enumerate(dict.fromkeys(filter(has_spans, spec.calendars)))}
    calendar_of = np.array([calendars.get(own, -1) for own in spec.calendars], np.int64)
    keys = []
    for period, log in enumerate(logs):
        batch = log.stated.batch
        span = (
            np.where(resets[log.batch.resource] == "period", period, 0) if declared else np.zeros(0, np.int64)
        )
        for index, own in enumerate(calendars):
            if own.rolling_seconds:  # stretches laid end to end are some of all those that it limits
                placed = log.time / own.rolling_seconds
            else:
                placed = calendar.place(own.every, log.time, spec.timezone, own.start)
            placed = np.floor(np.nan_to_num(placed))
            span = np.where(calendar_of[log.batch.resource] == index, placed[batch.request_of_use], span)
        keys.append(
            np.stack([batch.resource, span, np.full(len(span), log.timeline)], axis=1).astype(np.int64)
        )
    is_named = np.ones(len(resource_of_account), np.bool_)
    is_named[:declared] = [index in spec.named for index in range(declared)]
    whole = np.concatenate(keys)
    named, number = np.unique(whole[is_named[whole[:, 0]]], axis=0, return_inverse=True)
    budget = whole[:, 1] * declared + whole[:, 0]
    budget[is_named[whole[:, 0]]] = len(logs) * declared + number.ravel()
    resource = np.append(
        np.tile(np.where(is_named[:declared], -1, np.arange(declared)), len(logs)),
        resource_of_account[named[:, 0]],
    )
    return Budgets(resource, np.split(budget, np.cumsum([len(each) for each in keys])[:-1]))


def _log(
    requests: Sequence[Request],
    time: Floats,
    accounts: Accounts,
    period_seconds: float,
    timeline: int,
    is_first: bool,
) -> Log:
    spec = accounts.spec
    stated = gather_samples([requests], spec, accounts)
    batch = stated.batch.as_charged()
    final = _with_expiries(stated.outcomes or Finals.unstated(batch), batch, requests)
    window = int(np.nan_to_num(window_place(spec, time[-1:]))[0] // 1) if spec.window else 0
    view = LedgerView(np.zeros(0), 0, window=window)
    progress = progress_of(
        with_progress_by_time(batch, stated.time, spec, view, period_seconds), view, spec.horizon
    )
    declared = accounts.resource[batch.resource].astype(np.int32)
    as_it_ends = replace(batch, value=final.value, resource=declared, amount=final.amount).as_charged()
    return Log(requests, stated, final, as_it_ends, time, progress, timeline, is_first)


def _with_expiries(final: Finals, batch: Batch, requests: Sequence[Request]) -> Finals:
    hold = np.array([request.hold_seconds for request in requests], np.float64)[batch.request_of_option]
    expires = ~np.isnan(hold) & ~(final.is_stated & (np.nan_to_num(final.seconds) < hold))
    if not expires.any():
        return final
    amount = np.where(expires[batch.option_of_use], 0.0, final.amount)
    return Finals(
        final.is_stated | expires,
        np.where(expires, 0.0, final.value),
        np.where(expires, hold, final.seconds),
        amount,
    )


def without_retries(requests: Sequence[Request]) -> list[Request]:
    """The service charges a repeated id once, and refuses it with another body."""
    first_of_id: dict[str | None, int] = {}
    kept = []
    for index, request in enumerate(requests):
        first = first_of_id.setdefault(request.id, index)
        if request.id is None or first == index:
            kept.append(request)
        elif request.options != requests[first].options:
            detail = f"the id {quoted(request.id)} belongs to requests[{first}], which has other options"
            raise Invalid(f"requests[{index}]: {detail}; give each request its own id", "id_conflict")
    return kept


def in_order_of_time(requests: Sequence[Request]) -> Sequence[Request]:
    """The same object, unless each has a time and some are out of order."""
    times = np.array([request.time for request in requests], np.float64)
    if np.isnan(times).any() or (np.diff(times) >= 0).all():
        return requests
    return [requests[index] for index in times.argsort(kind="stable").tolist()]
