"""What one might run instead. Each rival ranks a request's options; the ledger takes the first that fits."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import exp
from operator import itemgetter
from random import Random

import numpy as np

from service.backtest.hindsight import Hindsight, hindsight
from service.core.amounts import to_billionths
from service.core.arrays import Floats
from service.core.batch import Batch
from service.core.request import Option, Request
from service.core.spec import Problem, Spec
from service.replay.ledger import Ledger

PLAN_STEPS = 50
# Scores are shaken by this share, so that a coin settles ties, and not the order or the rounding.
TIE = 1e-7


@dataclass(frozen=True)
class Study:
    """What the rivals may learn from the samples, which all have a progress. Both are translated."""

    spec: Spec
    samples: Batch

    @cached_property
    def program(self) -> Hindsight:
        p = len(self.samples) / self.spec.horizon
        return hindsight(self.spec.problem, self.samples, self.spec.upper * p, self.spec.lower * p)

    @cached_property
    def plan(self) -> Floats:
        """By resource, the share of the LP's use that comes before each step; even where it has none."""
        samples, plan = self.samples, np.zeros((len(self.spec.names), PLAN_STEPS + 1))
        step = np.minimum(samples.progress * PLAN_STEPS, PLAN_STEPS - 1).astype(np.int64) + 1
        planned = samples.amount * self.program.share[samples.option_of_use]
        np.add.at(plan, (samples.resource, step[samples.request_of_use]), planned)
        plan[~plan.any(axis=1), 1:] = 1.0
        shares: Floats = plan.cumsum(axis=1) / plan.sum(axis=1, keepdims=True)
        return shares

    @cached_property
    def price_step(self) -> Floats:
        """By resource: one standard deviation of overspend moves the price by a typical value per unit."""
        samples, spec = self.samples, self.spec
        share = 1 / np.diff(samples.use_start)[samples.option_of_use]
        value = self._mean_by_resource(np.abs(samples.value)[samples.option_of_use] * share)
        use = self._mean_by_resource(samples.amount)
        limit = np.where(np.isfinite(spec.upper), spec.upper, spec.lower)
        step: Floats = value / use / np.sqrt(np.maximum(limit, use) * use)
        return step

    @cached_property
    def even_load(self) -> float:
        """A period's load on each machine, if every request added its least and all shared it evenly."""
        size = self.samples.cost(np.ones(len(self.samples.amount)))
        least = self.samples.best(-size)
        total = float(size[least[least >= 0]].sum()) * self.spec.horizon / len(self.samples)
        return total / len(self.spec.names) if total else 1.0

    def _mean_by_resource(self, by_use: Floats) -> Floats:
        """Positive: the mean over all resources stands in where one has none of its own."""
        resource, resources = self.samples.resource[by_use > 0], len(self.spec.names)
        count = np.bincount(resource, minlength=resources)
        total = np.bincount(resource, by_use[by_use > 0], resources)
        overall = total.sum() / count.sum() if count.any() else 1.0
        return np.where(count > 0, total / np.maximum(count, 1), overall)


class Rival:
    """One period's run. By itself it is greedy: the most valuable option that fits."""

    # Where tuning starts, if there is a step size. It has no unit: the samples' values and uses scale it.
    first_steps: tuple[float, ...] = ()
    # Whether it ranks requests as the service's policies price them, or as they were stated.
    is_priced = False

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        self.spec, self.ledger = study.spec, ledger
        self._coin = Random(self.spec.seed).random
        self._serves_all, self._counts_value = self.spec.serves_all, self.spec.problem != "load_balancing"

    def rank(self, request: Request, progress: float) -> list[Option]:
        scored = []
        for option in request.options:
            score = self.score(option)
            score += TIE * (self._coin() - 0.5) * (abs(score) + abs(option.value) * self._counts_value)
            if score >= 0 or self._serves_all:
                scored.append((score, option))
        scored.sort(key=itemgetter(0), reverse=True)
        return [option for _, option in scored]

    def score(self, option: Option) -> float:
        return option.value

    def charged(self, option: Option) -> None:
        """Called with each option that the ledger took."""


class ContractsFirst(Rival):
    """Any option that counts toward an unmet minimum comes before all that do not."""

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        super().__init__(study, ledger, step)
        self.owed = {name: to_billionths(limits.min or 0) for name, limits in ledger.spec.resources.items()}

    def rank(self, request: Request, progress: float) -> list[Option]:
        return sorted(super().rank(request, progress), key=self._delivers, reverse=True)

    def _delivers(self, option: Option) -> bool:
        return any(
            amount and self.ledger.used_of(name) < self.owed.get(name, 0)
            for name, amount in option.use.items()
        )


class SamplePrices(Rival):
    """The dual prices of the samples' LP, never changed."""

    is_priced = True

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        super().__init__(study, ledger, step)
        self.price: dict[str, float] = dict(zip(self.spec.names, study.program.price.tolist(), strict=True))

    def score(self, option: Option) -> float:
        cost = sum([self.price[name] * float(amount) for name, amount in option.use.items()])
        return option.value * self._counts_value - cost


@dataclass(slots=True)
class _Multiplier:
    """One resource's price, updated only when it is offered. Above zero it tracks `max`, and below, `min`."""

    step: float
    upper: float
    lower: float
    price: float
    plan: list[float]
    due: float = 0.0  # the share of the limits that the price has allowed for

    def price_at(self, plan_step: int, within: float) -> float:
        due = self.plan[plan_step] + within * (self.plan[plan_step + 1] - self.plan[plan_step])
        if due > self.due:
            moved, self.due = self.step * (due - self.due), due
            if self.price > moved * self.upper:
                self.price -= moved * self.upper
            elif self.price > 0:
                self.price = (self.price / self.upper - moved) * self.lower
            else:
                self.price -= moved * self.lower
        return self.price

    def charge(self, amount: float) -> None:
        self.price += self.step * amount
        if self.upper == np.inf:
            self.price = min(self.price, 0.0)


class MirrorDescent(Rival):
    """Balseiro, Lu and Mirrokni's dual subgradient descent: from zero prices, toward an even spend."""

    first_steps = (0.003, 0.03, 0.3, 3.0)
    is_priced = True

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        super().__init__(study, ledger, step)
        steps, upper, lower = (
            a.tolist() for a in (step * study.price_step, self.spec.upper, self.spec.lower)
        )
        self.multipliers = {
            name: _Multiplier(steps[j], upper[j], lower[j], price, plan)
            for j, (name, (price, plan)) in enumerate(zip(self.spec.names, self.start(study), strict=False))
            if upper[j] < np.inf or lower[j]
        }
        self.plan_step, self.within = 0, 0.0

    def start(self, study: Study) -> Iterator[tuple[float, list[float]]]:
        """Each resource's first price, and its plan."""
        even = np.linspace(0, 1, PLAN_STEPS + 1).tolist()
        return ((0.0, even) for _ in self.spec.names)

    def clock(self, progress: float) -> float:
        return self.ledger.requests / self.spec.horizon

    def rank(self, request: Request, progress: float) -> list[Option]:
        place = self.clock(progress) * PLAN_STEPS
        self.plan_step = min(int(place), PLAN_STEPS - 1)
        self.within = place - self.plan_step
        return super().rank(request, progress)

    def score(self, option: Option) -> float:
        score = option.value
        for name, amount in option.use.items():
            if multiplier := self.multipliers.get(name):
                score -= multiplier.price_at(self.plan_step, self.within) * float(amount)
        return score

    def charged(self, option: Option) -> None:
        for name, amount in option.use.items():
            if multiplier := self.multipliers.get(name):
                multiplier.charge(float(amount))


class PlanTracking(MirrorDescent):
    """The same steps, from the samples' prices and toward their plan, after Jiang, Li and Zhang."""

    def start(self, study: Study) -> Iterator[tuple[float, list[float]]]:
        return zip(study.program.price.tolist(), study.plan.tolist(), strict=True)

    def clock(self, progress: float) -> float:
        return progress


class EarliestFinish(Rival):
    """Greedy for load balancing: the option whose busiest machine ends up least busy."""

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        super().__init__(study, ledger, step)
        self.load = dict.fromkeys(self.spec.names, 0.0)

    def score(self, option: Option) -> float:
        return -max([self.load[name] + float(load) for name, load in option.use.items() if load], default=0.0)

    def charged(self, option: Option) -> None:
        for name, load in option.use.items():
            self.load[name] += float(load)


class ExponentialWeights(EarliestFinish):
    """The option that adds least to the sum of exp(rate x load) over the machines."""

    first_steps = (0.1, 1.0, 10.0, 100.0)

    def __init__(self, study: Study, ledger: Ledger, step: float) -> None:
        super().__init__(study, ledger, step)
        self.rate, self.makespan = step / study.even_load, 0.0

    def score(self, option: Option) -> float:
        added = 0.0
        for name, load in option.use.items():
            exponent = self.rate * (self.load[name] - self.makespan)
            added += exp(min(exponent + self.rate * float(load), 700.0)) - exp(exponent)
        return -added

    def charged(self, option: Option) -> None:
        super().charged(option)
        self.makespan = max([self.makespan, *(self.load[name] for name in option.use)])


_PRICED: dict[str, type[Rival]] = {
    "greedy": Rival,
    "sample_lp": SamplePrices,
    "mirror_descent": MirrorDescent,
    "plan_tracking": PlanTracking,
}
RIVALS: dict[Problem, dict[str, type[Rival]]] = {
    "allocation": _PRICED,
    "packing_covering": {**_PRICED, "contracts_first": ContractsFirst},
    "load_balancing": {
        "greedy": EarliestFinish,
        "sample_lp": SamplePrices,
        "exponential_weights": ExponentialWeights,
    },
}
