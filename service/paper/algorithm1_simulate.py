"""The paper's Algorithm 1: run a random-order black box over the shuffled samples."""

from dataclasses import dataclass, replace

import numpy as np

from service.black_boxes import black_box
from service.black_boxes.protocol import Progress, Run, Setup
from service.core.arrays import Floats, Ints, Keys
from service.core.batch import NO_OPTION, Batch
from service.core.spec import Spec
from service.paper import algorithm3_load_balancing
from service.solvers.fixed_point import Flags
from service.solvers.reach import Reach, closest_plan
from service.translation.outliers import Tempered, hopeless, temper, untempered


@dataclass(frozen=True)
class Simulation:
    setup: Setup
    permutation: Ints  # the paper's pi: the sample at each position
    shuffled: Batch
    tempered: Tempered  # what the black box saw of them, and what its decisions index
    keys: Keys  # the coins of each position
    run: Run
    reach: Reach | None = None  # over the samples, if no plan meets the targets

    @property
    def first_served(self) -> int:
        first, samples = self.run.first_position, self.setup.samples
        return min(first + int(self.setup.spec.burn_in * (samples - first)), samples - 1)

    @property
    def decisions(self) -> Ints:
        """By position: an index into the options of `shuffled`, or NO_OPTION."""
        return np.append(self.tempered.source, NO_OPTION)[self.run.decisions]


def simulate(spec: Spec, samples: Batch, progress: Progress) -> Simulation:
    rng = np.random.default_rng(spec.seed)
    is_strict = spec.mode == "strict"
    p = len(samples) / spec.horizon
    permutation, keys = shuffle(len(samples), rng, None if is_strict else hopeless(samples, spec))
    shuffled = samples.take(permutation)
    tempered = untempered(shuffled, spec) if is_strict else temper(shuffled, spec, 1 / p)
    seen = tempered.batch
    setup = replace(scaled_problem(spec, len(seen), largest_use(seen, len(spec.resources))), rng=rng)
    reach = closest_plan(seen, spec.upper * p, spec.lower * p) if spec.problem == "packing_covering" else None
    if reach and not is_strict:
        setup = replace(setup, lower=reach.lower)

    if is_strict and (spec.problem, spec.algorithm) == ("load_balancing", "experts"):
        run = algorithm3_load_balancing.simulate(setup, seen, keys, progress)
    else:
        run = black_box(spec.algorithm).simulate(setup, seen, keys, progress)
    return Simulation(setup, permutation, shuffled, tempered, keys, run, reach)


def shuffle(samples: int, rng: np.random.Generator, aside: Flags | None = None) -> tuple[Ints, Keys]:
    """A uniform order, and each position's coins. Those `aside` leave the others' order as without them."""
    if aside is None or not aside.any():
        permutation = rng.permutation(samples)
    else:
        others = rng.permutation((~aside).nonzero()[0])
        places = aside[rng.permutation(samples)]
        permutation = np.empty(samples, np.int64)
        permutation[places] = rng.permutation(aside.nonzero()[0])
        permutation[~places] = others
    return permutation, rng.integers(2**64, size=samples, dtype=np.uint64)


def scaled_problem(spec: Spec, samples: int, largest: Floats) -> Setup:
    """Scale the budgets by p, and in strict mode by the margins of the paper's theorems too."""
    upper = lower = samples / spec.horizon
    if spec.mode == "strict" and spec.problem == "allocation":
        upper *= max(1 - 2 * spec.epsilon, 0)
    elif spec.mode == "strict":
        upper, lower = upper * (1 + spec.epsilon), lower * (1 - spec.epsilon)
    budgets = np.multiply(spec.upper, upper, out=spec.upper.copy(), where=np.isfinite(spec.upper))
    return Setup(
        spec,
        samples,
        budgets,
        spec.lower * lower,
        max_use_of(spec, largest),
        np.random.default_rng(spec.seed),
    )


def max_use_of(spec: Spec, largest: Floats) -> Floats:
    return np.where(spec.declared_max_use > 0, spec.declared_max_use, np.where(largest > 0, largest, 1.0))


def largest_use(samples: Batch, resources: int) -> Floats:
    largest = np.zeros(resources)
    np.maximum.at(largest, samples.resource, samples.amount)
    return largest
