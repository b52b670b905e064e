"""The spend plan: what a policy expects to have used of each resource, by progress."""

import numpy as np

from service.core.arrays import Arrays, Floats, sums, take_rows
from service.core.batch import NO_OPTION, Batch
from service.pacing.price_plan import Plan, stage_of
from service.paper.algorithm1_simulate import Simulation

STEPS = 20


def spend_plan(simulation: Simulation) -> Floats:
    """The simulation's, scaled to one period. Row k holds the use before progress k / STEPS."""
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


def paced_spend_plan(plan: Plan) -> Floats:
    """That of the paced prices, by stage. What was used by its start is known, and it leads up to that."""
    to_come, used = plan.to_come.T, plan.start.used
    now = min(round(plan.start.progress * plan.stages), plan.stages)
    so_far = to_come[0] - to_come[: now + 1]
    so_far *= np.divide(used, so_far[-1], out=np.zeros(len(used)), where=so_far[-1] > 0)
    return np.concatenate([so_far[:-1], used + to_come[now] - to_come[now:]])


def arrivals_plan(progress: Floats, arrived: Floats, accepted: Floats) -> Floats:
    """Row k holds the shares of all requests that come, and that are accepted, before progress k / STEPS."""
    step = stage_of(progress, STEPS) + 1
    by_step = np.stack([np.bincount(step, counts, STEPS + 1) for counts in (arrived, accepted)], axis=1)
    plan: Floats = by_step.cumsum(axis=0) / arrived.sum()
    return plan


def replayed_plans(requests: Batch, taken: Floats, count: float, resources: int) -> Arrays:
    """Both plans, from the share of each option that a replay took. A period has `count` requests."""
    by_step = np.zeros((STEPS + 1, resources))
    step = stage_of(requests.progress, STEPS)[requests.request_of_use] + 1
    np.add.at(by_step, (step, requests.resource), requests.amount * taken[requests.option_of_use])
    accepted = sums(requests.request_of_option, taken, len(requests))
    return {
        "plan": by_step.cumsum(axis=0) * (count / len(requests)),
        "arrivals": arrivals_plan(requests.progress, np.ones(len(requests)), accepted),
    }


def plan_at(plan: Floats, progress: float) -> Floats:
    place = min(max(progress, 0.0), 1.0) * (len(plan) - 1)
    step = min(int(place), len(plan) - 2)
    planned: Floats = plan[step] + (place - step) * (plan[step + 1] - plan[step])
    return planned
