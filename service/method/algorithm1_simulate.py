"""The paper's Algorithm 1: run a random-order black box over the shuffled samples."""

from dataclasses import dataclass

import numpy as np

from service.black_boxes import black_box
from service.black_boxes.protocol import Progress, Run, Setup
from service.core.arrays import Floats, Ints, Keys
from service.core.batch import Batch
from service.core.spec import Spec
from service.method import algorithm3_load_balancing


@dataclass(frozen=True)
class Simulation:
    setup: Setup
    permutation: Ints  # the paper's pi: the sample at each position
    shuffled: Batch
    keys: Keys  # the coins of each position
    run: Run


def simulate(spec: Spec, samples: Batch, progress: Progress) -> Simulation:
    setup = scaled_problem(spec, len(samples), largest_use(samples, len(spec.resources)))
    permutation, keys = shuffle(setup)
    shuffled = samples.take(permutation)
    if (spec.problem, spec.mode, spec.algorithm) == ("load_balancing", "strict", "experts"):
        run = algorithm3_load_balancing.simulate(setup, shuffled, keys, progress)
    else:
        run = black_box(spec.algorithm).simulate(setup, shuffled, keys, progress)
    return Simulation(setup, permutation, shuffled, keys, run)


def shuffle(setup: Setup) -> tuple[Ints, Keys]:
    return setup.rng.permutation(setup.samples), setup.rng.integers(
        2**64, size=setup.samples, dtype=np.uint64
    )


def scaled_problem(spec: Spec, samples: int, largest: Floats) -> Setup:
    """Scale the budgets by p, and in strict mode by the margins of the paper's theorems too."""
    upper = lower = samples / spec.horizon
    if spec.mode == "strict" and spec.problem == "allocation":
        upper *= max(1 - 2 * spec.epsilon, 0)
    elif spec.mode == "strict":
        upper, lower = upper * (1 + spec.epsilon), lower * (1 - spec.epsilon)
    max_use = np.where(spec.declared_max_use > 0, spec.declared_max_use, np.where(largest > 0, largest, 1.0))
    budgets = np.multiply(spec.upper, upper, out=spec.upper.copy(), where=np.isfinite(spec.upper))
    return Setup(spec, samples, budgets, spec.lower * lower, max_use, np.random.default_rng(spec.seed))


def largest_use(samples: Batch, resources: int) -> Floats:
    largest = np.zeros(resources)
    np.maximum.at(largest, samples.resource, samples.amount)
    return largest
