"""The paper's Algorithm 3: estimate the makespan on half of the samples, and pack the other half under it."""

import math
from dataclasses import replace

import numpy as np

from service.black_boxes import experts
from service.black_boxes.protocol import Progress, Run, Setup
from service.core.arrays import Keys
from service.core.batch import Batch
from service.solvers import lp

# Bounds the estimator's LP to seconds. A larger first half is judged by a prefix, itself a random sample.
ESTIMATOR_USES = 100_000
ESTIMATOR_SECONDS = 60.0


def simulate(setup: Setup, shuffled: Batch, keys: Keys, progress: Progress) -> Run:
    spec, half = setup.spec, setup.samples // 2
    makespan = _optimal_makespan(shuffled.between(0, half), len(spec.resources))
    optimum = (makespan or 0.0) / (setup.p / 2)
    limit = (1 + setup.rng.random() * spec.epsilon) * estimate(setup, optimum)
    # The covering constraints are left out: every option meets them alike.
    second_half = replace(setup, samples=setup.samples - half)
    packing = experts.as_packing(second_half, second_half.p * (1 + spec.epsilon) * limit)
    run = experts.simulate_from(half, packing, shuffled, keys, progress)
    if makespan is None:
        return run
    return replace(run, histories={**run.histories, "makespan_by_sample": np.array([optimum])})


def estimate(setup: Setup, optimum: float) -> float:
    """The estimator in the proof of Theorem 5.5, from the first half's optimum divided by p / 2."""
    third, machines = setup.spec.epsilon / 3, max(len(setup.max_use), 1)
    margin = 144 / (setup.p / 2) / third * math.log(16 * machines / setup.spec.delta)
    return (optimum + margin * float(setup.max_use.max(initial=0))) / (1 - third)


def _optimal_makespan(jobs: Batch, machines: int) -> float | None:
    size = np.maximum(jobs.use_start[jobs.option_start], jobs.option_start)
    kept = min(len(jobs), int(size.searchsorted(ESTIMATOR_USES)))
    solution = lp.solve(
        "load_balancing", jobs.between(0, kept), np.full(machines, np.inf), None, ESTIMATOR_SECONDS
    )
    return solution.objective * len(jobs) / kept if kept and solution.status == "optimal" else None
