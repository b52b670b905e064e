"""Run the modes and the rivals over the same logs."""

from collections.abc import Callable, Collection, Sequence
from itertools import accumulate
from typing import TypeVar

from msgspec.structs import replace

from service.backtest.hindsight import hindsight
from service.backtest.learning import Learner
from service.backtest.ledger import Ledger, play
from service.backtest.logs import Log
from service.backtest.modes import LEARNERS, MODES, own_entry, spec_for, why_too_slow
from service.backtest.results import Backtest, Result
from service.backtest.rivals import RIVALS, Rival, Study
from service.black_boxes import black_box
from service.black_boxes.protocol import Progress
from service.core.arrays import Ints
from service.core.batch import Batch
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.request import Request
from service.core.samples import horizon_of, with_progress
from service.core.spec import Spec
from service.method.policy import Policy
from service.method.training import train

Stage = TypeVar("Stage")

OURS = (*MODES, *LEARNERS)
# Tuning tries a rival's first steps, then the best so far times and over each of these.
REFINEMENTS = (10**0.5, 10**0.25)
# In tuning, shortfalls this close to the least count as equal, and the value decides.
SHORTFALL_SLACK = 0.005
PROGRESS_EVERY_REQUESTS = 10_000


def run_backtest(
    spec: Spec,
    samples: Batch,
    periods: Sequence[Sequence[Request]],
    progress: Progress = lambda share: None,
    only: Collection[str] | None = None,
) -> Backtest:
    """Each period starts with fresh budgets. The requests must have passed `check_requests`.

    A mode that is the spec's own, or is named in `only`, runs however long it takes.
    """
    names = _names(spec, only)
    notes = [] if spec.horizon else [f"The spec has no horizon, so it was set to {horizon_of(samples):,}."]
    spec = spec.with_horizon(spec.horizon or horizon_of(samples))
    logs = _logs(spec, periods)
    requests = sum(len(log.batch) for log in logs)
    stage = _stages({"optimum": 3, **{name: _runs(name, spec) for name in names}}, progress)
    best = []
    for log in logs:
        best.append(hindsight(spec.problem, log.batch, spec.upper, spec.lower))
        stage("optimum")(len(best) / len(logs))

    results: dict[str, Result] = {}
    skipped: dict[str, str] = {}
    for mode in (mode for mode in OURS if mode in names):
        try:
            own = spec_for(mode, spec)
            black_box(own.algorithm).check(own)
            why = why_too_slow(own, samples, requests, len(logs))
            if why and mode != own_entry(spec) and only is None:
                skipped[mode] = why
            else:
                results[mode] = run_mode(own, None if mode == "cold" else samples, logs, stage(mode))
        except AllotmentError as error:
            skipped[mode] = error.detail
    study = Study(replace(spec, on_exhaustion="next_best"), with_progress(samples.as_charged(), spec.horizon))
    for name in (name for name in names if name not in OURS):
        results[name] = run_rival(name, study, logs, stage(name))
    progress(1.0)

    infeasible = [number for number, found in enumerate(best, 1) if found.infeasible]
    optimum, exact = sum(found.objective for found in best), all(found.exact for found in best)
    warnings = notes + _warnings(spec, infeasible, requests / len(logs), sum(map(len, periods)) - requests)
    return Backtest(spec, len(samples), logs, optimum, exact, bool(infeasible), results, skipped, warnings)


def run_mode(
    spec: Spec, samples: Batch | None, logs: Sequence[Log], progress: Progress = lambda share: None
) -> Result:
    """One training serves every period, as it does in the service, unless the spec learns."""
    if spec.learn or samples is None:
        return _run_learner(spec, samples, logs, progress)
    stage = _stages({-1: len(samples), **{k: len(log.batch) for k, log in enumerate(logs)}}, progress)
    trained = train(spec, samples, stage(-1))
    policy = Policy(spec, trained.arrays)
    chosen = []
    for k, log in enumerate(logs):
        decisions = play(policy, Ledger(spec), log.requests, progress=stage(k))
        chosen.append(log.chosen([decision.option for decision in decisions]))
    return Result(spec, logs, chosen, planned_use=policy.planned_use, warnings=trained.report["warnings"])


def _run_learner(spec: Spec, samples: Batch | None, logs: Sequence[Log], progress: Progress) -> Result:
    stage = _stages({k: len(log.batch) for k, log in enumerate(logs)}, progress)
    learner = Learner(spec, samples)
    chosen = [
        log.chosen([decision.option for decision in learner.play_period(log.requests, stage(k))])
        for k, log in enumerate(logs)
    ]
    return Result(spec, logs, chosen, warnings=learner.warnings)


def run_rival(name: str, study: Study, logs: Sequence[Log], progress: Progress) -> Result:
    """A rival with a step size gets the one that did best on these very logs."""
    spec, entrant = study.spec, RIVALS[study.spec.problem][name]
    runs = range(_runs(name, spec))
    stage = _stages({(run, k): len(log.batch) for run in runs for k, log in enumerate(logs)}, progress)
    tried: dict[float, Result] = {}

    def attempt(step: float) -> Result:
        chosen = [
            _follow(entrant(study, Ledger(spec), step), log, stage((len(tried), k)))
            for k, log in enumerate(logs)
        ]
        tried[step] = Result(spec, logs, chosen, tuned_step=step or None)
        return tried[step]

    if not entrant.first_steps:
        return attempt(0.0)
    for step in entrant.first_steps:
        attempt(step)
    for factor in REFINEMENTS:
        centre = _best_step(tried)
        for step in (centre / factor, centre * factor):
            attempt(float(f"{step:.2g}"))
    return tried[_best_step(tried)]


def _runs(name: str, spec: Spec) -> int:
    first_steps = () if name in OURS else RIVALS[spec.problem][name].first_steps
    return len(first_steps) + 2 * len(REFINEMENTS) if first_steps else 1


def _best_step(tried: dict[float, Result]) -> float:
    tolerated = min(result.shortfall for result in tried.values()) + SHORTFALL_SLACK

    def loss(step: float) -> tuple[bool, int, float]:
        result = tried[step]
        sign = 1 if result.spec.problem == "load_balancing" else -1
        return result.shortfall > tolerated, result.unserved, sign * result.objective

    return min(tried, key=loss)


def _follow(rival: Rival, log: Log, progress: Progress) -> Ints:
    options = []
    for index, (request, at) in enumerate(zip(log.requests, log.progress.tolist(), strict=True)):
        if index % PROGRESS_EVERY_REQUESTS == 0:
            progress(index / len(log.requests))
        option = rival.ledger.decide(rival.rank(request, at)).option
        if option is not None:
            rival.charged(option)
        options.append(option)
    return log.chosen(options)


def _names(spec: Spec, only: Collection[str] | None) -> list[str]:
    known = [*OURS, *RIVALS[spec.problem]]
    for name in only or ():
        if name not in known:
            raise Invalid(f"only: {spec.problem} has no {quoted(name)}; choose from {', '.join(known)}")
    return [name for name in known if only is None or name in only]


def _logs(spec: Spec, periods: Sequence[Sequence[Request]]) -> list[Log]:
    if not periods:
        raise Invalid("requests: there are none; give at least one period")
    logs = []
    for number, requests in enumerate(periods, 1):
        try:
            if not requests:
                raise Invalid("requests: there are none; give at least one")
            logs.append(Log.of(requests, spec))
        except Invalid as error:
            raise (error.at(f"period {number}") if len(periods) > 1 else error) from None
    return logs


def _stages(weights: dict[Stage, int], progress: Progress) -> Callable[[Stage], Progress]:
    """Share one progress among stages that run in the order given."""
    before = dict(zip(weights, accumulate(weights.values(), initial=0), strict=False))
    total = sum(weights.values())
    return lambda stage: lambda share: progress((before[stage] + share * weights[stage]) / total)


def _warnings(spec: Spec, infeasible: list[int], mean_requests: float, retries: int) -> list[str]:
    warnings = []
    if infeasible:
        listed = ", ".join(map(str, infeasible[:10])) + (" and more" if len(infeasible) > 10 else "")
        warnings.append(
            f"The limits cannot be met in period {listed}: even in hindsight, no plan serves every request "
            "within each max and reaches each min. The optimum shown is a bound on an easier problem, "
            "so there are no ratios."
        )
    if not 2 / 3 <= mean_requests / spec.horizon <= 3 / 2:
        warnings.append(
            f"A period holds {mean_requests:,.0f} requests, but the horizon is {spec.horizon:,}. "
            "If the horizon is not your forecast, correct it."
        )
    if retries:
        warnings.append(f"{retries:,} requests repeat an earlier id; as in the service, they count once.")
    return warnings
