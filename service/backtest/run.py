"""Run the modes and the rivals over the same logs."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple, TypeVar

import numpy as np

from service.backtest.best_plan import best_plans
from service.backtest.learning import Learner
from service.backtest.logs import Budgets, Log, budgets_of, in_order_of_time, logs_of
from service.backtest.modes import LEARNERS, MODES, own_entry, spec_for, why_too_slow
from service.backtest.results import Backtest, Result
from service.backtest.rivals import RIVALS, Rival, Study
from service.backtest.verdict import SHORTFALL_SLACK
from service.black_boxes import black_box
from service.black_boxes.protocol import Progress
from service.core.arrays import Ints
from service.core.batch import NO_OPTION
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.placing import NO_HORIZON, running_times
from service.core.request import Option, Request
from service.core.samples import Samples
from service.core.spec import Spec
from service.policy.policy import Policy
from service.replay.ledger import Ledger, PlayedDecision
from service.replay.playing import play
from service.training.training import Opening, Problem, problem_of, train_on

Stage = TypeVar("Stage")

OURS = (*MODES, *LEARNERS)
# Tuning tries a rival's first steps, then the best so far times and over each of these.
REFINEMENTS = (10**0.5, 10**0.25)
PROGRESS_EVERY_REQUESTS = 10_000


class Course(NamedTuple):
    """What every entrant runs over."""

    logs: Sequence[Log]
    budgets: Budgets
    opening: Opening | None

    def run(self, ledger: Ledger, decide: Callable[[int, Log], Sequence[PlayedDecision]]) -> list[Ints]:
        """Each period's chosen options, less those that were replaced in the end."""
        chosen = []
        for number, log in enumerate(self.logs):
            log.begin(ledger, self.logs[number - 1] if number else None)
            chosen.append(log.chosen([decision.option for decision in decide(number, log)]))
        whole = np.concatenate(chosen)
        whole[list(ledger.replaced)] = NO_OPTION
        return np.split(whole, np.cumsum(list(map(len, chosen)))[:-1])


def course_of(spec: Spec, samples: Samples, inputs: Sequence[Sequence[Request]]) -> tuple[Course, Problem]:
    """Under the server's clock a training knows the time, which here is that of the first live request."""
    first_time = inputs[0][0].time if inputs and inputs[0] and spec.clock == "server" else None
    opening = None if first_time is None else Opening(float(first_time), float(first_time))
    problem = problem_of(spec.changed(mode="independent"), samples, opening)
    logs = logs_of(spec.with_horizon(problem.horizon), inputs, problem.period_seconds)
    return Course(logs, budgets_of(spec, logs), opening), problem


def run_backtest(
    spec: Spec,
    samples: Samples,
    periods: Sequence[Sequence[Request]],
    progress: Progress = lambda share: None,
    only: Collection[str] | None = None,
) -> Backtest:
    """Each of `periods` begins one. The requests must have passed `check_requests`.

    A mode that is the spec's own, or is named in `only`, runs however long it takes.
    """
    names = _names(spec, only)
    in_order = list(map(in_order_of_time, periods))
    course, problem = course_of(spec, samples, in_order)
    logs, stated, notes = course.logs, spec, []
    if any(one is not other for one, other in zip(in_order, periods, strict=True)):
        notes.append("The live requests were not in order of time, so they were played by their times.")
    if not (spec.horizon or spec.season_days):
        notes.append(f"{NO_HORIZON} {problem.horizon:,}.")
    spec = spec.with_horizon(problem.horizon)
    requests = sum(len(log.batch) for log in logs)
    stage = _stages({"optimum": 3, **{name: _runs(name, spec) for name in names}}, progress)
    best = best_plans(spec, logs, course.budgets, stage("optimum"))

    results: dict[str, Result] = {}
    skipped: dict[str, str] = {}
    for mode in (mode for mode in OURS if mode in names):
        try:
            own = spec_for(mode, spec if mode == "cold" else stated)
            black_box(own.algorithm).check(own)
            why = why_too_slow(own, samples.batch, requests, len(logs))
            if why and mode != own_entry(spec) and only is None:
                skipped[mode] = why
            else:
                result = run_mode(own, None if mode == "cold" else samples, course, stage(mode))
                unsaid = [each for each in result.warnings if not each.startswith(NO_HORIZON)]
                results[mode] = replace(result, warnings=unsaid)
        except AllotmentError as error:
            skipped[mode] = error.detail
    rivals = _Rivals(spec.changed(on_exhaustion="next_best"), problem, course)
    for name in (name for name in names if name not in OURS):
        results[name] = rivals.run(name, stage(name))
    progress(1.0)

    infeasible = [number for number, found in enumerate(best, 1) if found.infeasible]
    optimum, exact = sum(found.objective for found in best), all(found.exact for found in best)
    retries = sum(map(len, periods)) - requests
    warnings = notes + _warnings(spec, problem, logs, infeasible, retries)
    return Backtest(spec, len(samples), logs, optimum, exact, bool(infeasible), results, skipped, warnings)


def run_mode(
    spec: Spec, samples: Samples | None, course: Course, progress: Progress = lambda share: None
) -> Result:
    """One training serves every period, as it does in the service, unless the spec learns."""
    logs = course.logs
    problem = None if samples is None else problem_of(spec, samples, course.opening)
    stage = _stages({-1: len(samples or ()), **{k: len(log.batch) for k, log in enumerate(logs)}}, progress)
    if spec.learn or problem is None:
        learner = Learner(spec, problem)
        chosen = course.run(learner.ledger, lambda k, log: learner.play(log.requests, stage(k)))
        return Result(spec, logs, course.budgets, chosen, warnings=learner.warnings)
    trained = train_on(problem, stage(-1))
    spec = spec.with_horizon(problem.horizon)
    policy, ledger = Policy(spec, trained.arrays), Ledger(spec)
    chosen = course.run(ledger, lambda k, log: play(policy, ledger, log.requests, progress=stage(k)))
    return Result(
        spec,
        logs,
        course.budgets,
        chosen,
        planned_use=policy.planned_use,
        warnings=trained.report["warnings"],
    )


class _Rivals:
    def __init__(self, spec: Spec, problem: Problem, course: Course) -> None:
        self._spec = spec
        self._course = course
        self._translation = problem.translation
        self._study = Study(problem.spec.changed(on_exhaustion="next_best"), problem.samples)

    def run(self, name: str, progress: Progress) -> Result:
        """A rival with a step size gets the one that did best on these very logs."""
        spec, logs, entrant = self._spec, self._course.logs, RIVALS[self._spec.problem][name]
        runs = range(_runs(name, spec))
        stage = _stages({(run, k): len(log.batch) for run in runs for k, log in enumerate(logs)}, progress)
        tried: dict[float, Result] = {}

        def attempt(step: float) -> Result:
            ledger = Ledger(spec)

            def decide(number: int, log: Log) -> list[PlayedDecision]:
                seen = self._priced[number] if entrant.is_priced and self._translation else log.requests
                return _follow(entrant(self._study, ledger, step), log, seen, stage((len(tried), number)))

            tried[step] = Result(
                spec, logs, self._course.budgets, self._course.run(ledger, decide), step or None
            )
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

    @cached_property
    def _priced(self) -> list[list[Request]]:
        """By period, the requests with their expected values and uses of the study's resources."""
        assert self._translation
        names, by_period = self._study.spec.names, []
        for log in self._course.logs:
            now = float(np.nan_to_num(log.time[0]))
            timed = replace(log.stated, time=running_times(self._spec, log.stated.time, now))
            batch = self._translation.priced(timed, now).batch
            values = iter(batch.value.tolist())
            uses = zip(batch.resource.tolist(), batch.amount.tolist(), strict=True)

            def priced(
                option: Option, values: Iterator[float] = values, uses: Iterator[tuple[int, float]] = uses
            ) -> Option:
                return Option(
                    option.id,
                    next(values),
                    {names[column]: amount for column, amount in islice(uses, len(option.use))},
                )

            by_period.append([Request(list(map(priced, request.options))) for request in log.requests])
        return by_period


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


def _follow(rival: Rival, log: Log, seen: Sequence[Request], progress: Progress) -> list[PlayedDecision]:
    """The rival ranks the requests as it has `seen` them, and the ledger takes them as they were stated."""
    decisions = []
    for index, (request, shown, at) in enumerate(zip(log.requests, seen, log.progress.tolist(), strict=True)):
        if index % PROGRESS_EVERY_REQUESTS == 0:
            progress(index / len(log.requests))
        rival.ledger.advance(request.time)
        ranked = (
            sorted(request.options, key=lambda option: -option.value)
            if request.force
            else rival.rank(shown, at)
        )
        if shown is not request:
            by_id = {option.id: option for option in request.options}
            ranked = [by_id[option.id] for option in ranked]
        decisions.append(decision := rival.ledger.decide(ranked, request))
        if decision.option:
            rival.charged(
                decision.option if shown is request else shown.options[request.options.index(decision.option)]
            )
    return decisions


def _names(spec: Spec, only: Collection[str] | None) -> list[str]:
    known = [*OURS, *RIVALS[spec.problem]]
    for name in only or ():
        if name not in known:
            raise Invalid(f"only: {spec.problem} has no {quoted(name)}; choose from {', '.join(known)}")
    return [name for name in known if only is None or name in only]


def _stages(weights: dict[Stage, int], progress: Progress) -> Callable[[Stage], Progress]:
    """Share one progress among stages that run in the order given."""
    before = dict(zip(weights, accumulate(weights.values(), initial=0), strict=False))
    total = sum(weights.values())
    return lambda stage: lambda share: progress((before[stage] + share * weights[stage]) / total)


def _warnings(
    spec: Spec, problem: Problem, logs: Sequence[Log], infeasible: list[int], retries: int
) -> list[str]:
    warnings = []
    mean_requests = sum(len(log.batch) for log in logs) / len(logs)
    needs_time = spec.follows_a_calendar or any(log.final.is_stated.any() for log in logs)
    if needs_time and all(np.isnan(log.time).all() for log in logs):
        warnings.append(
            "No live request has a `time`, so nothing resets, expires or comes back within a period."
        )
    if infeasible:
        listed = ", ".join(map(str, infeasible[:10])) + (" and more" if len(infeasible) > 10 else "")
        warnings.append(
            f"The limits cannot be met in period {listed}: even in hindsight, no plan serves every request "
            "within each max and reaches each min. The optimum shown is a bound on an easier problem, "
            "so there are no ratios."
        )
    is_endless = problem.translation is not None and problem.translation.is_endless
    if not (is_endless or 2 / 3 <= mean_requests / spec.horizon <= 3 / 2):
        warnings.append(
            f"A period holds {mean_requests:,.0f} requests, but the horizon is {spec.horizon:,}. "
            "If the horizon is not your forecast, correct it."
        )
    if retries:
        warnings.append(f"{retries:,} requests repeat an earlier id; as in the service, they count once.")
    return warnings
