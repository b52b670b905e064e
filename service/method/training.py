"""From samples to a policy's arrays and its training report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from service import pacing
from service.black_boxes.protocol import Progress
from service.core.arrays import Arrays
from service.core.batch import NO_OPTION, Batch
from service.core.samples import horizon_of, with_progress
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.method.algorithm1_simulate import Simulation, simulate
from service.method.algorithm2_decide import Pairing
from service.method.guarantee import guarantee
from service.method.plan import arrivals_plan, spend_plan
from service.method.policy import in_section
from service.method.warnings import training_warnings


@dataclass(frozen=True)
class Trained:
    simulation: Simulation
    arrays: Arrays  # what `Policy` needs
    report: dict[str, Any]


def train(spec: Spec, samples: Batch, progress: Progress = lambda share: None) -> Trained:
    horizon = spec.horizon or horizon_of(samples)
    placed = with_progress(samples.as_charged(), horizon)
    trained = conclude(simulate(spec.with_horizon(horizon), placed, progress))
    if not spec.horizon:
        told = f"The spec has no horizon, so it was set to {horizon:,}, the samples' count for one period."
        trained.report["warnings"].insert(0, f"{told} If a period has more or fewer requests, PATCH it.")
    return trained


def conclude(simulation: Simulation) -> Trained:
    setup, shuffled, run = simulation.setup, simulation.shuffled, simulation.run
    spec = setup.spec
    arrays = {
        "max_use": setup.max_use,
        "plan": spend_plan(simulation),
        "arrivals": arrivals_plan(
            shuffled.progress, np.ones(len(shuffled)), (run.decisions != NO_OPTION) * 1.0
        ),
        **in_section("pairing", Pairing.of(shuffled.t, simulation.first_served).arrays()),
        **in_section("histories", run.histories),
    }
    if spec.mode == "paced":
        arrays |= in_section("pacing", _paced(simulation))
    decisions = simulation.decisions
    report = {
        "samples": setup.samples,
        "p": setup.p,
        "horizon": spec.horizon,
        "algorithm": spec.algorithm,
        "simulated_value": float(np.sum(shuffled.value[decisions[decisions != NO_OPTION]])),
        "warnings": run.warnings + training_warnings(simulation),
        "guarantee": guarantee(simulation),
        "spec_digest": spec.limits_digest,
    }
    return Trained(simulation, arrays, report)


def _paced(simulation: Simulation) -> Arrays:
    setup, spec = simulation.setup, simulation.setup.spec
    traffic = Traffic.evenly(simulation.tempered.batch, spec.horizon)
    last_prices = simulation.run.histories["prices"][-1]
    start = pacing.Start(0.0, np.zeros(len(spec.resources)), setup.lower / setup.p, last_prices)
    return pacing.fit(spec, traffic, pacing.plan_traffic(spec, traffic, start), setup.rng)
