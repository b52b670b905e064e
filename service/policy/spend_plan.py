"""The spend plan: what the simulation used of each resource, by progress, scaled to one period."""

import numpy as np

from service.core.arrays import Floats, take_rows
from service.core.batch import NO_OPTION
from service.pacing.price_plan import stage_of
from service.paper.algorithm1_simulate import Simulation

STEPS = 20


def spend_plan(simulation: Simulation) -> Floats:
    """Row k holds the use before progress k / STEPS."""
    setup, shuffled, run = simulation.setup, simulation.tempered.batch, simulation.run
    positions = (run.decisions != NO_OPTION).nonzero()[0]
    starts, uses = take_rows(shuffled.use_start, run.decisions[positions])
    step = stage_of(shuffled.progress[positions], STEPS)
    by_step = np.zeros((STEPS + 1, len(setup.spec.resources)))
    np.add.at(by_step, (step.repeat(np.diff(starts)) + 1, shuffled.resource[uses]), shuffled.amount[uses])
    plan: Floats = by_step.cumsum(axis=0) * (setup.spec.horizon / (setup.samples - run.first_position))
    # Outside strict mode the simulation has no cap, and its first prices are poor.
    over = plan[-1] > setup.spec.upper
    plan[:, over] *= setup.spec.upper[over] / plan[-1, over]
    return plan


def arrivals_plan(progress: Floats, arrived: Floats, accepted: Floats) -> Floats:
    """Row k holds the shares of all requests that come, and that are accepted, before progress k / STEPS."""
    step = stage_of(progress, STEPS) + 1
    by_step = np.stack([np.bincount(step, counts, STEPS + 1) for counts in (arrived, accepted)], axis=1)
    plan: Floats = by_step.cumsum(axis=0) / arrived.sum()
    return plan


def plan_at(plan: Floats, progress: float) -> Floats:
    place = min(max(progress, 0.0), 1.0) * (len(plan) - 1)
    step = min(int(place), len(plan) - 2)
    planned: Floats = plan[step] + (place - step) * (plan[step + 1] - plan[step])
    return planned
