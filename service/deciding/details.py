"""`detail=true`: the balances after a decision, how long to wait, and the price to quote."""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from service.core import calendar
from service.core.amounts import from_billionths, to_billionths
from service.core.arrays import Floats
from service.core.batch import Batch, Flattened
from service.core.placing import window_start
from service.core.request import Option, Request
from service.core.spec import Resource, Spec
from service.deciding.decisions import Decision, Slot
from service.deciding.explanations import finite
from service.deciding.proposals import Proposal
from service.policy.amending import Owned, growth_of
from service.policy.policy import Ranking
from storage.layout import Detail, Outlook, read_detail

_ASKED = struct.Struct("<Ii")


class Detailing(NamedTuple):
    """What a group needs to give some of its requests their detail."""

    places: Sequence[int]
    flat: Flattened
    least_values: Floats  # by option
    owned: Owned | None  # by a lone amendment

    def packed(self, requests: Sequence[Request]) -> bytes:
        numbers = self.flat.accounts
        return b"".join(
            _ASKED.pack(place, number)
            for place in self.places
            if place < len(requests)
            for number in [*map(numbers.__getitem__, _names(requests[place]))] or [-1]
        )

    def add_to(self, slots: list[Slot], proposal: Proposal, details: list[bytes]) -> None:
        spec, starts = self.flat.accounts.spec, proposal.preferred_start
        for place, (slot, packed) in enumerate(zip(slots, details, strict=False)):
            if not (packed and isinstance(slot, Decision)):
                continue
            request, detail = proposal.requests[place], read_detail(packed)
            outlooks = dict(zip(_names(request), detail.accounts, strict=True))
            slot.balances = {name: balance_of(spec, name, detail, each) for name, each in outlooks.items()}
            slot.retry_after_seconds = None
            if slot.reason == "exhausted":
                worthwhile = Request(proposal.preferred[starts[place] : starts[place + 1]])
                options = (growth_of(worthwhile, self.owned) if self.owned else worthwhile).options
                slot.retry_after_seconds = _wait_seconds(spec, options, outlooks, detail)
            slot.least_value = None if spec.serves_all else self._least_value(place)

    def _least_value(self, place: int) -> float | None:
        """Of the option whose value is furthest above its own least, or nearest to it."""
        first, last = self.flat.batch.option_start[place : place + 2]
        if first == last:
            return None
        least = self.least_values[first:last]
        return finite(float(least[np.argmax(self.flat.batch.value[first:last] - least)]))


def _names(request: Request) -> list[str]:
    return list({name: None for option in request.options for name in option.use})


def balance_of(spec: Spec, name: str, detail: Detail, outlook: Outlook) -> dict[str, Any]:
    own = spec.resource_of(name)
    resets_at = _reset_of(own, spec, detail)
    if own.rolling_seconds:  # when some use next leaves
        resets_at = min((end for end, net in outlook if net > 0 and end > detail.now), default=math.inf)
    room = _room(own, _with_ends(own, spec, detail, outlook), detail.now)
    return {
        "max": own.max,
        "remaining": None if room == math.inf else from_billionths(int(max(room, 0))),
        "resets_at": None if resets_at == math.inf else calendar.as_datetime(resets_at, spec.timezone),
    }


def _wait_seconds(
    spec: Spec, options: Sequence[Option], outlooks: dict[str, Outlook], detail: Detail
) -> float | None:
    """Until one of these options fits, if nothing else is decided, settled or released meanwhile."""
    if spec.on_exhaustion != "next_best":
        options = options[:1]
    earliest = _reset_of(Resource(), spec, detail) if spec.on_exhaustion == "stop" else detail.now
    fits_at = min((_first_fit(spec, each, outlooks, detail, earliest) for each in options), default=math.inf)
    # Rounded up, so that a caller who waits so long is never early.
    return None if fits_at == math.inf else math.ceil((fits_at - detail.now) * 1000) / 1000


def least_values(stated: Batch, ranking: Ranking) -> Floats:
    """By option: the value at which it is expected to earn just what it costs."""
    priced, cost = ranking.priced, ranking.costs
    is_scaled = (stated.value != 0) & (priced.value != stated.value)
    with np.errstate(divide="ignore", invalid="ignore"):
        least: Floats = np.where(is_scaled & (cost > 0), cost * stated.value / priced.value, cost)
    return least


def least_for_amendment(of_whole: Floats, owned_value: float, added: Batch, of_growth: Ranking) -> Floats:
    adds_use = added.cost(np.ones(1)) > 0
    least: Floats = np.where(
        adds_use, np.minimum(of_whole, owned_value + least_values(added, of_growth)), 0.0
    )
    return least


def _first_fit(
    spec: Spec, option: Option, outlooks: dict[str, Outlook], detail: Detail, earliest: float
) -> float:
    if earliest == math.inf:
        return earliest
    # A reset also ends a top-up, so an account that has room now may have none later.
    needs = [
        (own := spec.resource_of(name), _with_ends(own, spec, detail, outlooks[name]), to_billionths(amount))
        for name, amount in option.use.items()
        if amount
    ]
    times = sorted(
        {earliest, *(end for _, outlook, _ in needs for end, _ in outlook if earliest < end < math.inf)}
    )
    fitting = (
        time for time in times if all(_room(own, outlook, time) >= amount for own, outlook, amount in needs)
    )
    return next(fitting, math.inf)


def _room(own: Resource, outlook: Outlook, time: float) -> float:
    most = math.inf if own.max is None else to_billionths(own.max)
    return most - sum(net for end, net in outlook if end > time)


def _with_ends(own: Resource, spec: Spec, detail: Detail, outlook: Outlook) -> Outlook:
    reset = _reset_of(own, spec, detail)
    return [(end or reset, net) for end, net in outlook]


def _reset_of(own: Resource, spec: Spec, detail: Detail) -> float:
    if own.resets == "period":
        return window_start(spec, detail.window + 1) if spec.window else math.inf
    return math.inf if own.resets == "never" else own.calendar.next_reset(detail.now, spec.timezone)
