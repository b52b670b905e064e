"""Multiplicative weights, after Gupta and Molinaro: the black box of the paper's Lemma 5.2.

Appendix A.4 turns packing-covering into 2m + 1 loads: use / max for each `max`, 2 / s - use / min for each
`min`, and 1 / s. Each load has an expert, whose weight grows with it, and a request takes the option of least
weighted load. The last load and the 2 / s are the same for every option, so they move weights but not scores.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from service.black_boxes.in_order import cost_within, decide_in_order
from service.black_boxes.protocol import Progress, Run, Scores, Setup
from service.core.arrays import Arrays, Floats, Ints, Keys, padded
from service.core.batch import Batch
from service.core.coins import option_uniform, uniform
from service.core.errors import Invalid
from service.core.spec import Spec
from service.solvers.running_use import RunningUse

SLOW = False
# The appendix's c1, which it leaves open: a load of M multiplies a weight by 1 + c1 epsilon.
LEARNING_CONSTANT = 4.0
# The log weight of a limit that is not set. It is finite so that it can be subtracted from itself.
NO_EXPERT = -1e300
TIE_BREAK = 1e-12
# For each unit of a resource whose `max` is 0: far above any weighted load.
LAST_RESORT_PRICE = 1e200
FIRST_RESOURCE_COIN = 2**32


@dataclass(frozen=True)
class Experts:
    """Row 0 holds each resource's packing expert, and row 1 its covering expert."""

    load: Floats  # of one unit of use
    log_start: Floats
    drift: Floats  # one column: the load of a request that uses nothing
    rate: Floats  # one number: the log weight of a unit of load

    @classmethod
    def of(cls, setup: Setup) -> "Experts":
        # No run can use more than this, so a larger max would only slow the other experts down.
        upper = np.where(np.isfinite(setup.upper), np.minimum(setup.upper, setup.samples * setup.max_use), 0)
        limit = np.stack([upper, -setup.lower])
        load = np.divide(1, limit, out=np.zeros_like(limit), where=limit != 0)
        largest_load = 2 * (np.abs(load) * setup.max_use).max(initial=1 / setup.samples)  # the paper's M
        rate = math.log1p(LEARNING_CONSTANT * setup.spec.epsilon) / largest_load
        drift = np.array([[0], [2 / setup.samples]])
        return cls(load, np.where(load != 0, 0.0, NO_EXPERT), drift, np.array([rate]))

    def log_weights(self, resource: Ints, used: Floats, requests: Ints | int) -> Floats:
        """After that many requests, which used that much."""
        total_load = self.load.take(resource, 1) * used + self.drift * requests
        return self.log_start.take(resource, 1) + self.rate * total_load

    def price(self, resource: Ints, log_weights: Floats) -> Floats:
        packing, covering = self.load.take(resource, 1) * np.exp(log_weights)
        price: Floats = packing + covering
        return price


@dataclass(frozen=True)
class WeightHistories:
    experts: Experts
    used: RunningUse
    first: int
    restart: int  # the weights return to 1 at this position
    upper: Floats  # today's
    stranger: Floats  # by resource: 1 if it matters today, but no sample offered it

    def scores(self, requests: Batch, positions: Ints, keys: Keys) -> Scores:
        """Prices are relative to the request's heaviest weight, which keeps them finite."""
        resource, owner = requests.resource, requests.request_of_use
        position = np.maximum(positions[owner], self.first)
        since = np.where(position < self.restart, self.first, self.restart)
        used = self.used.before(resource, position) - self.used.before(resource, since)
        log_weights = self.experts.log_weights(resource, used, position - since)
        heaviest = np.full(len(requests), NO_EXPERT)
        np.maximum.at(heaviest, owner, log_weights.max(axis=0))
        price = self.experts.price(resource, log_weights - heaviest[owner])
        score = _score(requests.cost(price), option_uniform(requests, keys))
        if self.stranger[resource].any():
            score += self._even_share(requests, keys, score)
        return Scores(price, score - _last_resort(requests, self.upper))

    def posted_prices(self, position: int) -> None:
        return None

    def _even_share(self, requests: Batch, keys: Keys, score: Floats) -> Floats:
        """A resource with no history looks idle for ever. Put it first for one request in k, else last."""
        owner, stranger = requests.request_of_use, self.stranger[requests.resource]
        coin = uniform(keys[owner], FIRST_RESOURCE_COIN + requests.resource.astype(np.int64))
        its_turn = coin * np.diff(requests.option_start)[owner] < 1
        direction = np.sign(requests.cost(stranger * np.where(its_turn, 1.0, -1.0)))
        widest = np.zeros(len(requests))
        np.maximum.at(widest, requests.request_of_option, np.abs(score))
        shift: Floats = 3 * direction * widest[requests.request_of_option]
        return shift


def check(spec: Spec) -> None:
    if spec.problem == "allocation":
        raise Invalid(
            "algorithm: 'experts' is for load_balancing and packing_covering;"
            " for allocation use 'resolve', 'krtv' or 'exponential_pricing'",
            "unsuitable_algorithm",
        )
    if spec.problem == "packing_covering" and spec.mode != "strict":
        raise Invalid(
            "algorithm: 'experts' meets limits but ignores value, which this mode maximises;"
            " use 'resolve', or mode strict",
            "unsuitable_algorithm",
        )


def simulate(setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    if setup.spec.problem == "load_balancing":
        setup = as_packing(setup, math.inf)
    return simulate_from(0, setup, shuffled, keys, progress)


def as_packing(setup: Setup, makespan: float) -> Setup:
    """Give every machine the same limit and unit. The limit then cancels out of the weights."""
    unit = np.full_like(setup.max_use, setup.max_use.max(initial=0))
    return replace(setup, upper=np.minimum(makespan, setup.samples * unit), max_use=unit)


def simulate_from(first: int, setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    """The setup describes only the samples from position `first` on."""
    experts, resources = Experts.of(setup), len(setup.upper)
    restart = first + setup.samples // 2
    coins, last_resort = option_uniform(shuffled, keys), _last_resort(shuffled, setup.spec.upper)
    used_at_restart = np.zeros(resources)

    def scorer(position: int, options: slice, uses: slice, used: Floats) -> Floats:
        if position == restart:
            used_at_restart[:] = used
        resource = shuffled.resource[uses]
        requests = position - (first if position < restart else restart)
        log_weights = experts.log_weights(resource, used[resource] - used_at_restart[resource], requests)
        price = experts.price(resource, log_weights - log_weights.max(initial=NO_EXPERT))
        return _score(cost_within(shuffled, options, uses, price), coins[options]) - last_resort[options]

    decisions = decide_in_order(shuffled, resources, scorer, progress, first)
    histories = {
        **vars(experts),
        **RunningUse.of(shuffled, decisions).arrays(),
        "phases": np.array([first, restart]),
        "offered": np.bincount(shuffled.between(first, len(shuffled)).resource, minlength=resources) > 0,
    }
    return Run(histories, decisions, first)


def restore(spec: Spec, histories: Arrays) -> WeightHistories:
    resources = len(spec.resources)
    offered = padded(histories["offered"], resources) > 0
    load = padded(histories["load"], resources)
    log_start = np.where(offered, padded(histories["log_start"], resources), NO_EXPERT)
    experts = Experts(load * offered, log_start, histories["drift"], histories["rate"])
    matters = np.isfinite(spec.upper) | (spec.lower > 0) | (spec.problem == "load_balancing")
    first, restart = histories["phases"].tolist()
    stranger = (matters & ~offered).astype(np.float64)
    return WeightHistories(experts, RunningUse.restore(histories), first, restart, spec.upper, stranger)


def _score(weighted_load: Floats, coins: Floats) -> Floats:
    """Ties fall at random, even ties at zero."""
    return coins * (TIE_BREAK * np.abs(weighted_load) + 1e-290) - weighted_load


def _last_resort(requests: Batch, upper: Floats) -> Floats:
    return requests.cost(LAST_RESORT_PRICE * (upper[requests.resource] == 0))
