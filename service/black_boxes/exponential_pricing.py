"""Exponential pricing, after Ghuge, Singla and Wang: the black box of the paper's Lemma 4.15.

A price rises exponentially with a resource's lead over an even pace. Prices never depend on a value, so one
pricing query a sample is enough. The constants are ours.
"""

import math
from dataclasses import dataclass

import numpy as np

from service.black_boxes.in_order import cost_within, decide_in_order
from service.black_boxes.protocol import Progress, Run, Scores, Setup
from service.black_boxes.suitability import require_allocation
from service.core.arrays import Arrays, Floats, Ints, Keys, padded
from service.core.batch import Batch
from service.core.errors import Invalid, quoted
from service.core.spec import Spec
from service.solvers.running_use import RunningUse

SLOW = False
# Opening prices cost at most this share of epsilon times the estimate, so a low one wastes little budget.
OPENING_SHARE = 0.25
# Stands for "not on sale" in sums: the least amount at this price costs more than any value, yet is finite.
LOG_PROHIBITIVE = 500.0
PROHIBITIVE = float(np.exp(LOG_PROHIBITIVE))


@dataclass(frozen=True)
class PriceRule:
    """By resource, in the user's units."""

    log_opening: Floats  # of the price when use is on pace: -inf without a limit, inf without a budget
    steepness: Floats
    pace: Floats  # planned use for each position
    closing_lead: Floats  # everything goes off sale for good once use is this far ahead of the pace
    closing_use: Floats  # or above this, which leaves less than one max_use

    @classmethod
    def of(cls, setup: Setup) -> "PriceRule":
        spec, epsilon = setup.spec, setup.spec.epsilon
        check(spec)
        priced = np.isfinite(setup.upper) & (setup.upper > 0)
        budget = np.where(priced, setup.upper, 0.0)
        room = np.where(priced, epsilon * budget - setup.max_use, np.inf)
        if (room <= 0).any():
            raise _budget_too_small(setup, int((room / setup.max_use).argmin()))
        # Logarithms, because an estimate may be as large or as small as a double.
        log_share = math.log(OPENING_SHARE * epsilon / max(int(priced.sum()), 1))
        log_estimate = math.log(spec.opt_estimate or 1) + math.log(_budget_scale(setup))
        steepness = (math.log(2) + math.log(spec.beta or 1) - log_share) / room
        log_opening = np.where(setup.upper > 0, -np.inf, np.inf)
        log_opening[priced] = log_share + log_estimate + np.log(steepness[priced])
        binds = priced & (spec.mode == "strict")
        closing_lead, closing_use = np.where(binds, [room, budget - setup.max_use], np.inf)
        return cls(log_opening, steepness, budget / setup.samples, closing_lead, closing_use)

    def lead(self, resource: Ints, used: Floats, position: Ints | int) -> Floats:
        return used - self.pace[resource] * position

    def price(self, resource: Ints, used: Floats, position: Ints | int) -> Floats:
        log_price = self.log_opening[resource] + self.steepness[resource] * self.lead(
            resource, used, position
        )
        return np.exp(np.minimum(log_price, LOG_PROHIBITIVE))

    def closes(self, resource: Ints, used: Floats, position: Ints | int) -> Ints:
        """The indices at which selling must end."""
        too_fast = self.lead(resource, used, position) >= self.closing_lead[resource]
        return (too_fast | (used > self.closing_use[resource])).nonzero()[0]


@dataclass(frozen=True)
class PriceHistories:
    rule: PriceRule
    used: RunningUse
    closed_from: int

    def scores(self, requests: Batch, positions: Ints, keys: Keys) -> Scores:
        price = self._price(requests.resource, positions[requests.request_of_use])
        return Scores(posted(price), _utility(requests.value, requests.cost(price)))

    def posted_prices(self, position: int) -> Floats:
        return posted(self._price(np.arange(len(self.rule.pace)), position))

    def _price(self, resource: Ints, position: Ints | int) -> Floats:
        price = self.rule.price(resource, self.used.before(resource, position), position)
        return np.where(position < self.closed_from, price, PROHIBITIVE)


def posted(price: Floats) -> Floats:
    return np.where(price < PROHIBITIVE, price, np.inf)


def check(spec: Spec) -> None:
    require_allocation(spec)
    if spec.opt_estimate is None or spec.opt_estimate <= 0:
        raise Invalid(
            "opt_estimate: exponential_pricing needs a positive estimate, such that a period's best total"
            " value lies between opt_estimate and beta times it; without one, use 'krtv' or 'resolve'",
            "missing_opt_estimate",
        )


def simulate(setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    rule = PriceRule.of(setup)
    closed, last_offered = False, shuffled.resource[:0]

    def scorer(position: int, options: slice, uses: slice, used: Floats) -> Floats:
        nonlocal closed, last_offered
        # Only a resource that the last sample could take can have gained on its pace.
        closed = closed or len(rule.closes(last_offered, used[last_offered], position)) > 0
        last_offered = resource = shuffled.resource[uses]
        price = (
            np.full(len(resource), PROHIBITIVE) if closed else rule.price(resource, used[resource], position)
        )
        return _utility(shuffled.value[options], cost_within(shuffled, options, uses, price))

    return record(setup, shuffled, decide_in_order(shuffled, len(setup.upper), scorer, progress))


def record(setup: Setup, shuffled: Batch, decisions: Ints) -> Run:
    """The run in which the samples made these purchases. It reads no value."""
    rule, used = PriceRule.of(setup), RunningUse.of(shuffled, decisions)
    resource, position, total = used.entries()
    closed_from = int((position[rule.closes(resource, total, position + 1)] + 1).min(initial=len(shuffled)))
    warnings = []
    # Closing near the end is only the budget running out on time.
    if closed_from < (1 - 2 * setup.spec.epsilon) * len(shuffled):
        warnings.append(
            f"Prices closed after {closed_from:,} of {len(shuffled):,} samples because use ran ahead of its"
            f" pace, so about {1 - closed_from / len(shuffled):.0%} of requests will find nothing on sale."
            " Raise opt_estimate or beta, and check max_use."
        )
    histories = {**vars(rule), **used.arrays(), "closed_from": np.array([closed_from])}
    return Run(histories, decisions, warnings=warnings)


def restore(spec: Spec, histories: Arrays) -> PriceHistories:
    """A resource added since training is free, and one whose `max` is now 0 is not on sale."""
    resources = len(spec.resources)
    rule = PriceRule(
        np.where(spec.upper > 0, padded(histories["log_opening"], resources, -np.inf), np.inf),
        padded(histories["steepness"], resources),
        padded(histories["pace"], resources),
        padded(histories["closing_lead"], resources, np.inf),
        padded(histories["closing_use"], resources, np.inf),
    )
    return PriceHistories(rule, RunningUse.restore(histories), histories["closed_from"].item())


def _utility(value: Floats, cost: Floats) -> Floats:
    return np.where(value > cost, value - cost, -np.inf)


def _budget_scale(setup: Setup) -> float:
    return setup.p * (1 - 2 * setup.spec.epsilon if setup.spec.mode == "strict" else 1)


def _budget_too_small(setup: Setup, resource: int) -> Invalid:
    spec, max_use = setup.spec, setup.max_use[resource]
    units = setup.p * spec.upper[resource] / max_use
    remedies = [f"a max above {max_use / spec.epsilon / _budget_scale(setup):.6g}"]
    # It starts when epsilon (1 - 2 epsilon) units > 1 in mode strict, and epsilon units > 1 otherwise.
    if spec.mode == "strict" and units > 8:
        spread = math.sqrt(1 - 8 / units)
        remedies.append(f"an epsilon between {(1 - spread) / 4:.4g} and {(1 + spread) / 4:.4g}")
    elif spec.mode != "strict" and units > 1:
        remedies.append(f"an epsilon above {1 / units:.4g}")
    return Invalid(
        f"resources[{quoted(spec.names[resource])}].max: a budget of {spec.upper[resource]:g} is too small"
        f" for exponential_pricing at epsilon {spec.epsilon:g}, p {setup.p:g} and max_use {max_use:g};"
        f" it needs {', or '.join(remedies)}, or more samples. 'krtv' and 'resolve' take any budget",
        "budget_too_small",
    )
