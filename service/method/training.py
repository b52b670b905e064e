"""From samples to a policy's arrays and its training report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from service import pacing
from service.black_boxes.protocol import Progress
from service.core.arrays import Arrays
from service.core.batch import NO_OPTION, Batch
from service.core.samples import with_progress
from service.core.spec import Spec
from service.method.algorithm1_simulate import Simulation, simulate
from service.method.algorithm2_decide import Pairing
from service.method.guarantee import guarantee
from service.method.plan import spend_plan
from service.method.policy import in_section
from service.method.warnings import training_warnings


@dataclass(frozen=True)
class Trained:
    simulation: Simulation
    arrays: Arrays  # what `Policy` needs
    report: dict[str, Any]


def train(spec: Spec, samples: Batch, progress: Progress = lambda share: None) -> Trained:
    return conclude(simulate(spec, with_progress(samples, spec.horizon), progress))


def conclude(simulation: Simulation) -> Trained:
    setup, shuffled, run = simulation.setup, simulation.shuffled, simulation.run
    spec = setup.spec
    first = run.first_position + int(spec.burn_in * (setup.samples - run.first_position))
    arrays = {
        "max_use": setup.max_use,
        "plan": spend_plan(simulation),
        **in_section("pairing", Pairing.of(shuffled.t, min(first, setup.samples - 1)).arrays()),
        **in_section("histories", run.histories),
    }
    if spec.mode == "paced":
        arrays |= in_section("pacing", pacing.fit(setup, shuffled, run))
    report = {
        "samples": setup.samples,
        "p": setup.p,
        "algorithm": spec.algorithm,
        "simulated_value": float(np.sum(shuffled.value[run.decisions[run.decisions != NO_OPTION]])),
        "warnings": run.warnings + training_warnings(simulation),
        "guarantee": guarantee(simulation),
    }
    return Trained(simulation, arrays, report)
