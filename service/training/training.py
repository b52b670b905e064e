"""From samples to a policy's arrays and its training report."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from service import pacing
from service.black_boxes.protocol import Progress
from service.core.arrays import Arrays, Floats, Ints, in_section
from service.core.batch import NO_OPTION, Batch
from service.core.placing import place_samples, with_progress
from service.core.request import not_in_strict
from service.core.samples import Samples, Source
from service.core.spec import Spec
from service.core.traffic import Folds, Traffic
from service.paper.algorithm1_simulate import Simulation, simulate
from service.paper.algorithm2_decide import Pairing
from service.paper.guarantee import guarantee
from service.policy.spend_plan import arrivals_plan, spend_plan
from service.training.warnings import training_warnings
from service.translation.expectations import Observed
from service.translation.fitting import fit, needs_translation, unit_warnings, unpriced_warnings
from service.translation.seasons import Past, unroll, without_thin_start
from service.translation.translation import Translation

# A season's samples are repeated up to this many, or as many as were sent.
MOST_UNROLLED = 100_000


@dataclass(frozen=True)
class Trained:
    simulation: Simulation
    arrays: Arrays  # what `Policy` needs
    report: dict[str, Any]


class Opening(NamedTuple):
    """When an allocator with seasons took its first request, and its time now."""

    began: float
    now: float


class Problem(NamedTuple):
    """Stated samples as the method takes them."""

    stated: Samples  # each has been given a progress
    stated_progress: Floats  # the samples' own
    simulated: Samples  # the same, or with seasons their repetitions
    horizon: int  # as users count it
    spec: Spec
    samples: Batch
    translation: Translation | None
    period_seconds: float
    warnings: list[str]

    def stored_order(self, simulation: Simulation | None) -> Ints:
        """A random order of the stated samples: the simulation's, if it ran on them."""
        if self.translation or simulation is None:
            return np.random.default_rng(0).permutation(len(self.stated))
        return simulation.permutation


def problem_of(spec: Spec, samples: Samples, opening: Opening | None = None) -> Problem:
    """Without an `opening`, seasons are planned from the last sample's time."""
    placed, horizon, seconds, warnings = place_samples(spec, samples.batch.as_charged(), samples.time)
    own_progress = samples.batch.progress
    stated = samples = replace(samples, batch=placed)
    spec = spec.with_horizon(horizon)
    if not needs_translation(spec, samples):
        return Problem(stated, own_progress, stated, horizon, spec, placed, None, seconds, warnings)
    if spec.mode == "strict":
        raise not_in_strict("samples: outcome", "pricing by outcomes")
    observed = [Observed.stated(samples)] if samples.outcomes else []
    count, season = float(horizon), None
    if spec.season_days:
        opening = opening or Opening(*[float(samples.time.max())] * 2)
        recent, left_out = without_thin_start(samples, spec.season_days)
        future = unroll(spec, [Past(recent)], *opening, max(len(samples), MOST_UNROLLED))
        samples, count, seconds, in_a_season, season, warnings = future
        warnings += left_out
        spec = spec.with_horizon(max(round(in_a_season), 1))
    translation = replace(
        fit(spec, [Source(samples, count)], observed, seconds, season), stretch=count / spec.horizon
    )
    warnings += unpriced_warnings(translation, seconds) + unit_warnings(stated.time)
    priced = translation.priced(samples).batch.as_charged()
    return Problem(
        stated,
        own_progress,
        samples,
        spec.horizon,
        translation.whole_spec,
        priced,
        translation,
        seconds,
        warnings,
    )


def train_on(problem: Problem, progress: Progress = lambda share: None) -> Trained:
    translation = problem.translation
    trained = conclude(simulate(problem.spec, problem.samples, progress), translation)
    report = trained.report | {"warnings": problem.warnings + trained.report["warnings"]}
    if translation:
        count = len(problem.stated)  # with seasons, the simulation ran on their repetitions
        value = report["simulated_value"] * count / len(problem.simulated)
        report |= {"samples": count, "p": count / problem.horizon, "simulated_value": value}
    return Trained(
        trained.simulation, *as_stated(trained.arrays, report, translation, problem.period_seconds)
    )


def train(spec: Spec, samples: Batch, translation: Translation | None = None) -> Trained:
    """On samples that need no more translating."""
    placed = with_progress(samples.as_charged(), spec.horizon)
    return conclude(simulate(spec, placed, lambda share: None), translation)


def as_stated(
    arrays: Arrays, report: dict[str, Any], translation: Translation | None, period_seconds: float
) -> tuple[Arrays, dict[str, Any]]:
    """A policy of the translated problem, made into one for the stated problem."""
    if period_seconds > 0:
        arrays = {**arrays, "period_seconds": np.array([period_seconds])}
    if not translation:
        return arrays, report
    spec = translation.stated.with_horizon(max(round(report["horizon"] / translation.stretch), 1))
    stated = {"horizon": spec.horizon, "spec_digest": spec.limits_digest}
    return {**arrays, **in_section("translation", translation.arrays())}, report | stated


def conclude(simulation: Simulation, translation: Translation | None = None) -> Trained:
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
        arrays |= in_section("pacing", _paced(simulation, translation.folds if translation else None))
    decisions = simulation.decisions
    report = {
        "samples": setup.samples,
        "p": setup.p,
        "horizon": spec.horizon,
        "algorithm": spec.algorithm,
        "simulated_value": float(np.sum(shuffled.value[decisions[decisions != NO_OPTION]])),
        "warnings": run.warnings + training_warnings(simulation, translation),
        "guarantee": guarantee(simulation),
        "spec_digest": spec.limits_digest,
    }
    return Trained(simulation, arrays, report)


def _paced(simulation: Simulation, folds: Folds | None) -> Arrays:
    setup, spec = simulation.setup, simulation.setup.spec
    traffic = Traffic.evenly(simulation.tempered.batch, spec.horizon)
    last_prices = simulation.run.histories["prices"][-1]
    start = pacing.Start(0.0, np.zeros(len(spec.resources)), setup.lower / setup.p, last_prices)
    return pacing.fit(spec, traffic, pacing.plan_traffic(spec, traffic, start), setup.rng, folds)
