"""Score a batch against one view of the ledger, as if each request had been charged before the next."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np

from service.black_boxes.protocol import Scores
from service.core.arrays import Floats, Ints, Keys, sums
from service.core.batch import NO_OPTION, NO_T, Batch
from service.core.coins import gumbel, option_uniform
from service.core.spec import Spec
from service.core.view import LedgerView
from service.pacing.in_turn import InTurn
from service.solvers.fixed_point import Flags, Window, capacity, decide_together, too_large
from service.solvers.smoothing import appeal

if TYPE_CHECKING:
    from service.pacing.curves import Curves

# For a slice of the uses, from the amount already used of each one's resource to its price.
Pricing = Callable[[slice, Floats], Floats]


class Rule(Protocol):
    typical: float  # the unit of value
    job_noise: float  # in load balancing, the noise on an option's cost, as a share of it
    planned_price: Floats  # by resource
    mean_use: Floats  # by resource: the amount that a posted price is for

    def pricing(self, requests: Batch, progress: Floats) -> Pricing:
        """Do once all the work that does not depend on the ledger. `progress` is by use."""


class Charges(NamedTuple):
    """By use: what the ledger will do with a request, where that is not what is priced."""

    account: Ints
    amount: Floats  # the whole of it
    most: Floats  # the account's `max`
    staying: Floats  # the share of the account's use so far that will not come back
    lead: Floats  # how far the priced resource's `max` is above the account's


def progress_of(requests: Batch, view: LedgerView, horizon: int) -> Floats:
    """A request's own progress, else `t / horizon`, else the clock, else the count over the horizon.

    It is above 1 for traffic past the horizon.
    """
    horizon = max(horizon, 1)  # it is 0 only for an untrained allocator, whose prices ignore progress
    known = (view.requests + np.arange(len(requests))) / horizon if view.clock is None else view.clock
    known = np.where(requests.t == NO_T, known, requests.t / horizon)
    return np.where(np.isnan(requests.progress), known, requests.progress)


def one_use_each(resources: Ints, progress: float) -> Batch:
    """One request, with an option for each of these resources."""
    each = np.arange(len(resources) + 1)
    zeros = np.zeros(len(resources))
    return Batch(np.array([NO_T]), np.array([progress]), each[[0, -1]], zeros, each, resources, zeros + 1)


class Pacer:
    def __init__(self, spec: Spec, rule: Rule) -> None:
        self._spec, self._rule = spec, rule
        self.planned_price = rule.planned_price
        self._slack = np.inf if spec.on_exhaustion == "exceed" else 0.0
        self._capacity = capacity(spec.upper + self._slack)

    def scores(self, requests: Batch, keys: Keys, view: LedgerView, charges: Charges | None = None) -> Scores:
        spec, rule = self._spec, self._rule
        progress = progress_of(requests, view, spec.horizon)[requests.request_of_use]
        pricing, room = self._pricing(requests, progress, charges), self._room(requests, charges)
        charged = replace(requests, resource=charges.account, amount=charges.amount) if charges else requests
        balancing = spec.problem == "load_balancing"
        if balancing:  # weights drift by orders of magnitude, so here the noise is a factor
            noisy = rule.job_noise * gumbel(option_uniform(requests, keys)) - 1
        else:
            noisy = appeal(spec.problem, requests, keys, np.full(len(requests), rule.typical))
        price = np.empty(len(room))
        score = np.empty(len(noisy))
        over = np.empty(len(room), np.bool_)

        def choose(window: Window, used: Floats) -> Ints:
            part, options, uses = window
            price[uses] = pricing(uses, used)
            cost = sums(part.option_of_use, price[uses] * requests.amount[uses], len(part.value))
            score[options] = ranked = noisy[options] * cost if balancing else noisy[options] - cost
            if not spec.serves_all:
                ranked[ranked < 0] = -np.inf
            return self._charged(part, ranked, np.greater(used, room[uses], out=over[uses]))

        decide_together(charged, view.used, choose)
        if not spec.serves_all:
            score[self._priced_out(requests, score, over)] = -np.inf
        return Scores(price, score)

    @property
    def can_rank_in_turn(self) -> bool:
        return self._spec.problem != "load_balancing" and not self._spec.lower.any()

    def in_turn(self, requests: Batch, keys: Keys, view: LedgerView, charges: Charges | None) -> InTurn:
        spec, rule = self._spec, cast("Curves", self._rule)
        progress = progress_of(requests, view, spec.horizon)
        price = on_curve = rule.one_by_one(requests, replace(requests, progress=progress).progress_of_use)
        if charges:
            staying, lead = charges.staying.tolist(), charges.lead.tolist()
            price = lambda use, used: on_curve(use, used * staying[use] + lead[use])  # noqa: E731
        return InTurn(
            requests.option_start.tolist(),
            requests.use_start.tolist(),
            appeal(spec.problem, requests, keys, np.full(len(requests), rule.typical)).tolist(),
            self._is_considered(requests).tolist(),
            requests.amount.tolist(),
            self._room(requests, charges).tolist(),
            price,
            not spec.serves_all,
        )

    def posted_prices(self, progress: float, view: LedgerView) -> Floats:
        """Every resource's price, for a use of its usual size."""
        return self.prices_of(one_use_each(np.arange(len(self.planned_price)), progress), view.used)

    def prices_of(self, uses: Batch, used: Floats, charges: Charges | None = None) -> Floats:
        """`uses` is one request. Each use is priced at its resource's usual size, whatever it states."""
        usual = replace(uses, amount=self._rule.mean_use[uses.resource])
        return self._pricing(usual, uses.progress[uses.request_of_use], charges)(slice(None), used)

    def _pricing(self, requests: Batch, progress: Floats, charges: Charges | None) -> Pricing:
        if requests.through is not None:
            progress = np.where(np.isnan(requests.through), progress, requests.through)
        pricing = self._rule.pricing(requests, progress)
        if charges is None:
            return pricing
        return lambda uses, used: pricing(uses, used * charges.staying[uses] + charges.lead[uses])

    def _room(self, requests: Batch, charges: Charges | None) -> Floats:
        """By use: the highest balance at which it fits."""
        if charges:
            return capacity(charges.most + self._slack) - charges.amount
        return self._capacity.take(requests.resource) - requests.amount

    def _charged(self, requests: Batch, score: Floats, over: Flags) -> Ints:
        """What the ledger will charge for. After a `stop` nothing matters, so that is as `skip`."""
        if not over.any():
            return requests.best(score)
        blocked = too_large(requests, over)
        if self._spec.on_exhaustion == "next_best":
            score[blocked] = -np.inf
            return requests.best(score)
        best, fits = requests.best(score), np.ones(len(score) + 1, np.bool_)
        fits[blocked] = False
        return np.where(fits[best], best, NO_OPTION)

    def _priced_out(self, requests: Batch, score: Floats, over: Flags) -> Flags:
        """An empty resource's price turns everything away. Keep the options that the plan would have
        considered, in last place, so that the ledger can name what ran out.
        """
        refused = score < 0
        if over.any():
            blocked = too_large(requests, over)
            refused[blocked] &= ~self._is_considered(requests)[blocked]
        return refused

    def _is_considered(self, requests: Batch) -> Flags:
        return 2 * requests.value >= requests.cost(self._rule.planned_price[requests.resource])
