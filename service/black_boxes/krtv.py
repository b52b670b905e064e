"""The primal algorithm of Kesselheim, Radke, Tönnis and Vöcking: the black box of the paper's Lemma 4.2.

Each decision solves the LP of the earlier samples and this request, under their share of the budgets, and
draws an option by this request's part of the solution.
"""

from dataclasses import dataclass, replace

import numpy as np

from service.black_boxes.in_order import decide_in_order
from service.black_boxes.protocol import Progress, Run, Scores, Setup
from service.black_boxes.suitability import require_allocation
from service.core.arrays import Arrays, Floats, Ints, Keys, padded
from service.core.batch import LARGEST_VALUE, NO_T, Batch, concatenate
from service.core.coins import REQUEST_COIN, option_uniform, uniform
from service.core.errors import Invalid
from service.core.spec import Spec
from service.solvers.running_use import RunningUse
from service.solvers.sifting import solve_near

SLOW = True
# Training solves one LP a sample, over all the samples before it.
MAX_SAMPLES = 10_000
MAX_USES = 150_000
# Each value is raised by a random share up to this, or the solver would favour one place among equals.
TIE_BREAK = 1e-4
# Warm starts take about this many prices for each sample, however many resources there are.
STORED_PRICES = 16
FIT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Resolver:
    samples: Batch  # in order of position, with their ties broken
    upper: Floats  # the simulated budgets
    binds: bool
    warm_starts: Floats  # row k holds the LP's prices from just before position k times `spacing`
    spacing: int

    def decide(self, request: Batch, position: int, coin: float, used: Floats) -> tuple[Floats, Floats]:
        """Every resource's price, and the scores. The request's ties are broken; `used` is by use."""
        share, price = solve_near(
            concatenate([self.samples.between(0, position), request]),
            self.upper * ((position + 1) / len(self.samples)),
            padded(self.warm_starts[position // self.spacing], len(self.upper)),
        )
        surplus = request.value - request.cost(price[request.resource])
        too_much = used + request.amount > self.upper[request.resource] * (1 + FIT_TOLERANCE)
        fits = (request.cost(too_much.astype(np.float64)) == 0) | (not self.binds)
        drawn = int(share.cumsum().searchsorted(coin))
        if drawn == len(share) or not fits[drawn]:
            return price, np.full(len(share), -np.inf)
        score = np.where(fits & ((surplus > 0) | (share > 0)), surplus, -np.inf)
        score[drawn] = np.nextafter(score.max(), np.inf)
        return price, score


@dataclass(frozen=True)
class LpHistories:
    resolver: Resolver
    used: RunningUse
    upper: Floats  # today's

    def scores(self, requests: Batch, positions: Ints, keys: Keys) -> Scores:
        upper = np.minimum(self.upper, self.resolver.upper)
        requests, coins = _with_ties_broken(requests, keys, upper), uniform(keys, REQUEST_COIN)
        prices, scores = [np.zeros(0)], [np.zeros(0)]
        for index, position in enumerate(positions.tolist()):
            request = requests.between(index, index + 1)
            used = self.used.before(request.resource, position)
            price, score = self.resolver.decide(request, position, coins[index], used)
            prices.append(price[request.resource])
            scores.append(score)
        return Scores(np.concatenate(prices), np.concatenate(scores))

    def posted_prices(self, position: int) -> None:
        return None


def check(spec: Spec) -> None:
    require_allocation(spec)


def simulate(setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    _check_size(shuffled)
    resources = len(setup.upper)
    spacing = resources // STORED_PRICES + 1
    samples, coins = _with_ties_broken(shuffled, keys, setup.upper), uniform(keys, REQUEST_COIN)
    warm_starts = np.zeros((len(samples) // spacing + 1, resources))
    resolver = Resolver(samples, setup.upper, setup.spec.mode == "strict", warm_starts, spacing)

    def scorer(position: int, options: slice, uses: slice, used: Floats) -> Floats:
        sample = samples.between(position, position + 1)
        price, score = resolver.decide(sample, position, coins[position], used[sample.resource])
        if (position + 1) % spacing == 0:
            warm_starts[(position + 1) // spacing] = price
        return score

    decisions = decide_in_order(samples, resources, scorer, progress)
    histories = {
        **{name: getattr(samples, name) for name in _SAMPLE_ARRAYS},
        **RunningUse.of(samples, decisions).arrays(),
        "upper": setup.upper,
        "warm_starts": warm_starts,
        "spacing": np.array([spacing]),
    }
    return Run(histories, decisions)


def restore(spec: Spec, histories: Arrays) -> LpHistories:
    """The LP keeps the budgets that it was trained with; only the cap limits a resource added since."""
    count, resources = len(histories["option_start"]) - 1, len(spec.resources)
    resolver = Resolver(
        Batch(np.full(count, NO_T), np.full(count, np.nan), *(histories[name] for name in _SAMPLE_ARRAYS)),
        padded(histories["upper"], resources, np.inf),
        spec.mode == "strict",
        histories["warm_starts"],
        histories["spacing"].item(),
    )
    return LpHistories(resolver, RunningUse.restore(histories), spec.upper)


_SAMPLE_ARRAYS = ("option_start", "value", "use_start", "resource", "amount")


def _with_ties_broken(requests: Batch, keys: Keys, upper: Floats) -> Batch:
    """An option that gains nothing, or needs a budget of 0, is given a loss that no LP accepts."""
    value = requests.value * (1 + TIE_BREAK * option_uniform(requests, keys))
    possible = (value > 0) & (requests.cost((upper[requests.resource] == 0) * 1.0) == 0)
    return replace(requests, value=np.where(possible, value, -LARGEST_VALUE))


def _check_size(samples: Batch) -> None:
    uses = max(len(samples.amount), len(samples.value))
    if len(samples) > MAX_SAMPLES or uses > MAX_USES:
        raise Invalid(
            f"samples: krtv solves an LP for every decision, so it takes at most {MAX_SAMPLES:,} samples with"
            f" {MAX_USES:,} options or uses in all, and these are {len(samples):,} with {uses:,}. Send a"
            " random subset, or use algorithm 'resolve' or 'exponential_pricing'",
            "too_many_samples",
        )
