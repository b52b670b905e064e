"""From samples to a policy's arrays and its training report."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from service import pacing
from service.black_boxes import black_box
from service.black_boxes.protocol import Progress
from service.black_boxes.resolve import Checkpoints
from service.core.arrays import Arrays, Floats, Ints, Keys, in_section
from service.core.batch import NO_OPTION, Batch
from service.core.computing import as_in_the_service
from service.core.placing import last_time, place_samples, weight_of, with_progress
from service.core.request import not_in_strict
from service.core.samples import Samples, Source
from service.core.spec import Spec
from service.core.timeline import without_odd_day
from service.core.traffic import Folds, Traffic
from service.paper.algorithm1_simulate import Simulation, simulate
from service.paper.algorithm2_decide import Pairing
from service.paper.guarantee import guarantee
from service.policy.spend_plan import arrivals_plan, paced_spend_plan, spend_plan
from service.replay.excerpts import excerpt_of
from service.training.checking import Fixed, checked
from service.training.setting import TRAINING_USES, Setting
from service.training.warnings import training_warnings
from service.translation.expectations import Observed
from service.translation.fitting import (
    fit,
    may_be_short_lived,
    needs_translation,
    stated_stretch,
    unit_warnings,
    unpriced_warnings,
    with_rhythms,
)
from service.translation.seasons import Past, unroll, whole_seasons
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
    setting: Setting
    warnings: list[str]

    @property
    def translation(self) -> Translation | None:
        """It has no levels yet."""
        return self.setting.translation

    @property
    def period_seconds(self) -> float:
        return self.setting.period_seconds

    def stored_order(self, simulation: Simulation | None) -> Ints:
        """A random order of the stated samples: the simulation's, if it ran on them."""
        if self.translation or simulation is None:
            return np.random.default_rng(0).permutation(len(self.stated))
        return simulation.permutation


@as_in_the_service()
def problem_of(spec: Spec, samples: Samples, opening: Opening | None = None) -> Problem:
    """Without an `opening`, seasons are planned from the last sample's time."""
    placed, horizon, seconds, warnings = place_samples(spec, samples.batch.as_charged(), samples.time)
    own_progress = samples.batch.progress
    stated = samples = replace(samples, batch=placed)
    spec = spec.with_horizon(horizon)
    if not needs_translation(spec, samples):
        return Problem(stated, own_progress, stated, horizon, spec, placed, Setting(None, seconds), warnings)
    if spec.mode == "strict":
        raise not_in_strict("samples: outcome", "pricing by outcomes")
    observed = [Observed.stated(samples)] if samples.outcomes else []
    count, season = float(horizon), None
    weight = 1.0 if spec.season_days else weight_of(spec, samples.time, horizon, seconds)
    timeline = [stated_stretch(samples, weight)] if may_be_short_lived(spec, observed) else []
    samples = timeline[0].samples if timeline else samples
    if spec.season_days:
        opening = opening or Opening(*[last_time(samples.time)] * 2)
        recent, left_out = whole_seasons(samples, spec.season_days)
        future = unroll(spec, [Past(recent)], *opening, max(len(samples), MOST_UNROLLED))
        samples, count, seconds, in_a_season, season, warnings = future
        warnings += left_out
        spec = spec.with_horizon(max(round(in_a_season), 1))
    translation = replace(
        fit(spec, [Source(samples, count)], observed, seconds, season), stretch=count / spec.horizon
    )
    timeline = without_odd_day(timeline)
    translation = with_rhythms(translation, timeline)
    setting = Setting(translation, seconds, excerpt_of(translation, timeline, TRAINING_USES))
    warnings += unpriced_warnings(translation, seconds) + unit_warnings(stated.time)
    priced = translation.priced(samples).batch.as_charged()
    return Problem(
        stated,
        own_progress,
        replace(samples, recent=None) if season else stated,
        spec.horizon,
        translation.whole_spec,
        priced,
        setting,
        warnings,
    )


def train_on(problem: Problem, progress: Progress = lambda share: None) -> Trained:
    trained = train(problem.spec, problem.samples, problem.setting, progress)
    report = trained.report | {"warnings": problem.warnings + trained.report["warnings"]}
    if problem.translation:
        count = len(problem.stated)  # with seasons, the simulation ran on their repetitions
        value = report["simulated_value"] * count / len(problem.simulated)
        report |= {"samples": count, "p": count / problem.horizon, "simulated_value": value}
    return replace(trained, report=report)


@as_in_the_service()
def train(
    spec: Spec,
    samples: Batch,
    setting: Setting = Setting(),  # noqa: B008 (frozen)
    progress: Progress = lambda share: None,
) -> Trained:
    """On samples that need no more translating."""
    placed = (
        with_progress(samples.as_charged(), spec.horizon) if np.isnan(samples.progress).any() else samples
    )
    setting, spec, traffic = setting.levelled(spec, Traffic.evenly(placed, spec.horizon))
    trained = conclude(simulation := simulate(spec, traffic.requests, progress), setting.translation)
    arrays, report = trained.arrays, trained.report
    if spec.mode != "strict":
        seen, fixed = _replayable(simulation)
        check, added = checked(
            spec, Traffic.evenly(seen, spec.horizon), pacing.Start.of_period(spec), arrays, fixed, setting
        )
        arrays, report = {**arrays, **added}, report | check.reported(spec)
    return Trained(simulation, *setting.as_stated(arrays, report))


def _replayable(simulation: Simulation) -> tuple[Batch, Fixed]:
    """The samples, and how the policy would score any of them at a position that serves."""
    spec, samples, run = simulation.setup.spec, simulation.tempered.batch, simulation.run
    box = black_box(spec.algorithm)
    if box.SLOW:  # by Lemma 3.3 the live run tracks the simulation, so each sample is looked up by a new `t`
        choice = np.where(run.decisions == NO_OPTION, NO_OPTION, run.decisions - samples.option_start[:-1])

        def as_simulated(requests: Batch, keys: Keys) -> tuple[Floats, None]:
            owner = requests.request_of_option
            place = np.arange(len(owner)) - requests.option_start[owner]
            return np.where(place == choice[requests.t[owner]], 0.0, -np.inf), None

        return replace(samples, t=np.arange(len(samples))), as_simulated
    histories = box.restore(spec, run.histories)

    def scored(requests: Batch, keys: Keys) -> tuple[Floats, Floats | None]:
        first = simulation.first_served
        positions = first + (keys % np.uint64(len(samples) - first)).astype(np.int64)
        if isinstance(histories, Checkpoints) and spec.problem != "load_balancing":
            worth, price = histories.appeal_and_price(requests, positions, keys)
            return worth - (cost := requests.cost(price)), cost
        return histories.scores(requests, positions, keys).score, None

    return samples, scored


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
        arrays |= _paced(simulation, translation.folds if translation else None)
    decisions = simulation.decisions
    report = {
        "samples": setup.samples,
        "p": setup.p,
        "horizon": spec.horizon,
        "algorithm": spec.algorithm,
        "simulated_value": float(np.sum(shuffled.value[decisions[decisions != NO_OPTION]])),
        "warnings": run.warnings + training_warnings(simulation, translation),
        "guarantee": guarantee(simulation),
        "check": None,
        "spec_digest": spec.limits_digest,
    }
    return Trained(simulation, arrays, report)


def _paced(simulation: Simulation, folds: Folds | None) -> Arrays:
    setup, spec = simulation.setup, simulation.setup.spec
    traffic = Traffic.evenly(simulation.tempered.batch, spec.horizon)
    last_prices = simulation.run.histories["prices"][-1]
    start = pacing.Start(0.0, np.zeros(len(spec.resources)), setup.lower / setup.p, last_prices)
    plan = pacing.plan_traffic(spec, traffic, start)
    return {
        "plan": paced_spend_plan(plan),
        **in_section("pacing", pacing.fit(spec, traffic, plan, setup.rng, folds)),
    }
