"""Re-solving, after Agrawal, Wang and Ye: at a few checkpoints, price the samples seen so far.

A request takes the option of highest value less cost at its checkpoint's prices, by softmax.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from service.black_boxes.protocol import Progress, Run, Scores, Setup
from service.core.arrays import Arrays, Floats, Ints, Keys, padded
from service.core.batch import NO_OPTION, Batch
from service.core.coins import option_uniform
from service.core.spec import Problem, Spec
from service.solvers.dual import MAX_STEPS, Dual
from service.solvers.fixed_point import Window, capacity, decide_together, too_large
from service.solvers.running_use import RunningUse
from service.solvers.smoothing import SMOOTHING, appeal

SLOW = False
# Where all are served, a typical value of 0 would be taken for 1.
NO_NOISE = 1e-300

# Checkpoints, as shares of the samples. Before these, each is a third of the next.
LATE_CHECKPOINTS = (0.75, 0.85, 0.95)
# An early checkpoint is rough anyway, so it gets only its share of the solver's steps, or this many.
FEWEST_STEPS = 40
CHUNK_USES = 100_000
# A target is aimed inside its limit by this many standard deviations, since missing it is worse.
TARGET_MARGIN = 0.5
# Weights fitted to n jobs a machine are noisy, so they are drawn together (see `Dual.solve`), and
# the smoothing is at least FEW_JOBS_SMOOTHING / sqrt(n).
EVENNESS = 3.0
FEW_JOBS_SMOOTHING = 0.6
# A machine that no sample used looks a little better than average in its turn, and far worse otherwise.
NEW_MACHINE_WEIGHTS = (0.9, 1e3)


@dataclass(frozen=True)
class Checkpoints:
    problem: Problem
    position: Ints  # checkpoint k has seen the samples before this position
    prices: Floats  # by checkpoint and resource
    scale: Floats  # by checkpoint: the typical value, which sizes the noise
    budget: tuple[Floats, RunningUse] | None = None  # where the simulated budget left binds

    @classmethod
    def without_prices(cls, spec: Spec) -> "Checkpoints":
        scale = np.array([NO_NOISE if spec.serves_all else 0.0])
        return cls(spec.problem, np.zeros(1, np.int64), np.zeros((1, len(spec.resources))), scale)

    def scores(self, requests: Batch, positions: Ints, keys: Keys) -> Scores:
        worth, price = self.appeal_and_price(requests, positions, keys)
        score = worth - requests.cost(price)
        if self.problem == "allocation":
            score[score < 0] = -np.inf
        if self.budget:
            most, used = self.budget
            after = used.before(requests.resource, positions[requests.request_of_use]) + requests.amount
            score[too_large(requests, after > most[requests.resource])] = -np.inf
        return Scores(price, score)

    def appeal_and_price(self, requests: Batch, positions: Ints, keys: Keys) -> tuple[Floats, Floats]:
        at = self.position.searchsorted(positions, "right") - 1
        price = self.prices[at[requests.request_of_use], requests.resource]
        if self.problem == "load_balancing" and not price.all():
            price = np.where(price > 0, price, _new_machine_weights(requests, keys))
        return appeal(self.problem, requests, keys, self.scale[at]), price

    def posted_prices(self, position: int) -> Floats:
        prices: Floats = self.prices[self.position.searchsorted(position, "right") - 1]
        if self.problem == "load_balancing":
            return np.where(prices > 0, prices, 1.0)
        if self.budget:
            most, used = self.budget
            spent = used.before(np.arange(len(most)), position)
            return np.where(capacity(capacity(spent)) < most, prices, np.inf)
        return prices


def check(spec: Spec) -> None:
    """It suits every problem and mode."""


def simulate(setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    spec, samples = setup.spec, setup.samples
    early = LATE_CHECKPOINTS[0] / 3.0 ** np.arange(1, samples.bit_length() + 1)
    position = np.unique((np.append(early, LATE_CHECKPOINTS) * samples).astype(np.int64))
    prices, scale = np.zeros((len(position), len(setup.upper))), np.zeros(len(position))
    for k in range(1, len(position)):
        prices[k], scale[k] = _checkpoint(setup, shuffled.between(0, position[k]), prices[k - 1])
        progress(0.9 * float(position[: k + 1].sum() / position.sum()))
    histories = {"position": position, "prices": prices, "scale": scale}

    binds = spec.mode == "strict" and spec.problem == "allocation"
    checkpoints = Checkpoints(spec.problem, position, prices, scale)
    decisions, used = np.empty(samples, np.int64), np.zeros(len(setup.upper))
    for first, part in chunks(shuffled):
        span = slice(first, first + len(part))
        score = checkpoints.scores(part, np.arange(span.start, span.stop), keys[span]).score
        best = part.best(_within_budget(part, score, used, setup.upper) if binds else score)
        decisions[span] = np.where(best == NO_OPTION, NO_OPTION, best + shuffled.option_start[first])
        if binds:
            used += part.total_use(best, len(used))
    if binds:
        histories |= {"budget": setup.upper, **RunningUse.of(shuffled, decisions).arrays()}
    progress(1.0)
    return Run(histories, decisions)


def restore(spec: Spec, histories: Arrays) -> Checkpoints:
    resources = len(spec.resources)
    prices = padded(histories["prices"], resources)
    if spec.problem != "load_balancing":  # a limit that was lifted since training has no price
        prices = np.where(np.where(prices > 0, spec.upper < np.inf, spec.lower > 0), prices, 0.0)
    checkpoints = Checkpoints(spec.problem, histories["position"], prices, histories["scale"])
    if "budget" not in histories:
        return checkpoints
    most = capacity(padded(histories["budget"], resources, np.inf))
    return replace(checkpoints, budget=(most, RunningUse.restore(histories)))


def smoothing_for(dual: Dual, requests: float) -> float:
    if dual.problem != "load_balancing" or not requests:
        return SMOOTHING
    return max(SMOOTHING, FEW_JOBS_SMOOTHING * float(np.sqrt(dual.seen.sum() / requests)))


def chunks(requests: Batch) -> Iterator[tuple[int, Batch]]:
    """Consecutive parts that are small enough to work on in the cache, each after its first index."""
    size = max(CHUNK_USES * len(requests) // max(len(requests.amount), len(requests.value), 1), 1)
    for first in range(0, len(requests), size):
        yield first, requests.between(first, min(first + size, len(requests)))


def _checkpoint(setup: Setup, seen: Batch, start: Floats) -> tuple[Floats, float]:
    """Price some of the samples against their share of the simulated limits."""
    spec, share = setup.spec, len(seen) / setup.samples
    upper, lower = setup.upper * share, setup.lower * share
    if spec.problem == "packing_covering":
        upper, lower = _narrowed(seen, upper, lower, TARGET_MARGIN, soft_max=spec.on_exhaustion == "exceed")
    dual = Dual(spec.problem, seen, upper, lower)
    smoothing = smoothing_for(dual, len(seen))
    price = dual.solve(start, smoothing, max(round(MAX_STEPS * share), FEWEST_STEPS), EVENNESS)
    return price, dual.typical * (smoothing / SMOOTHING)


def _narrowed(
    seen: Batch, upper: Floats, lower: Floats, margin: float, soft_max: bool
) -> tuple[Floats, Floats]:
    uses = np.bincount(seen.resource[seen.amount > 0], minlength=len(upper))
    mean_use = np.bincount(seen.resource, seen.amount, len(upper)) / np.maximum(uses, 1)
    room = (upper - lower) / 2
    raised = lower + np.minimum(margin * np.sqrt(lower * mean_use), room)
    if not soft_max:  # the ledger keeps it
        return upper, raised
    finite = np.where(upper < np.inf, upper, 0.0)
    return upper - np.minimum(margin * np.sqrt(finite * mean_use), room), raised


def _within_budget(requests: Batch, score: Floats, used: Floats, upper: Floats) -> Floats:
    """The scores, less the options that do not fit in what the requests before them leave."""
    room, capped = capacity(upper[requests.resource]), score.copy()

    def choose(window: Window, before: Floats) -> Ints:
        part, fitting = window.requests, capped[window.options]
        fitting[:] = score[window.options]
        fitting[too_large(part, before + part.amount > room[window.uses])] = -np.inf
        return part.best(fitting)

    decide_together(requests, used, choose)
    return capped


def _new_machine_weights(requests: Batch, keys: Keys) -> Floats:
    """By use. Of k options each has its turn once in k, so a new machine gets a fair share at most."""
    rivals = np.diff(requests.option_start)[requests.request_of_option]
    in_turn = (1 - option_uniform(requests, keys)) * rivals <= 1
    return np.where(in_turn[requests.option_of_use], *NEW_MACHINE_WEIGHTS)
