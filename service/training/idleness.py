"""Find a `strict` policy that would refuse most requests while the budgets that they need stand idle."""

from typing import NamedTuple

import numpy as np

from service.black_boxes import black_box
from service.core.arrays import Floats, Ints
from service.core.batch import NO_OPTION, Batch
from service.paper.algorithm1_simulate import Simulation
from service.solvers.fixed_point import too_large

# So many samples, repeated if need be, are replayed as live requests, or fewer if they have more uses.
REPLAYS, REPLAYED_USES = 2_000, 200_000
# A budget is idle if the policy uses less than this share of it.
IDLE_SHARE = 0.5


class Idleness(NamedTuple):
    refused_share: float  # of all requests
    wasted: Floats  # by resource: what the needlessly refused requests would have used of it
    used: Floats  # by resource, in a period


def idleness(simulation: Simulation) -> Idleness | None:
    """None unless giving the idle budgets to the refused requests would earn more than the policy does."""
    spec = simulation.setup.spec
    if spec.serves_all or spec.mode != "strict":  # the other modes are checked by replay
        return None
    requests, chosen = _replayed(simulation)
    scale = spec.horizon / len(requests)
    used = requests.total_use(chosen, len(spec.upper)) * scale
    earned = float(requests.value[chosen[chosen != NO_OPTION]].sum()) * scale

    room = np.where(used < IDLE_SHARE * spec.upper, spec.upper - used, 0.0)
    score = np.where(
        (requests.value > 0) & (chosen == NO_OPTION)[requests.request_of_option], requests.value, -np.inf
    )
    score[too_large(requests, requests.amount > room[requests.resource])] = -np.inf
    passed_over = requests.best(score)
    wanted = requests.total_use(passed_over, len(room)) * scale
    # First come, first served would take this share of the options that need each resource.
    fitting = np.divide(room, wanted, out=np.ones(len(room)), where=wanted > room)
    share = np.ones(len(requests.value))
    np.minimum.at(share, requests.option_of_use, fitting[requests.resource])
    forgone = float((requests.value * share)[passed_over[passed_over != NO_OPTION]].sum()) * scale
    if forgone <= earned:
        return None
    return Idleness(float((chosen == NO_OPTION).mean()), np.minimum(wanted, room), used)


def _replayed(simulation: Simulation) -> tuple[Batch, Ints]:
    """Some samples, and the option that the policy prefers for each at a position that serves."""
    setup, samples = simulation.setup, simulation.tempered.batch
    box = black_box(setup.spec.algorithm)
    if box.SLOW:  # by Lemma 3.3, the live run tracks the simulation
        return samples, simulation.run.decisions
    count = min(REPLAYS, max(REPLAYED_USES * len(samples) // max(len(samples.amount), 1), 1))
    requests = samples.take(np.arange(count) % len(samples))
    rng = np.random.default_rng(0)
    positions = rng.integers(simulation.first_served, len(samples), count)
    keys = rng.integers(2**64, size=count, dtype=np.uint64)
    histories = box.restore(setup.spec, simulation.run.histories)
    return requests, requests.best(histories.scores(requests, positions, keys).score)
