"""Run the modes and the rivals over the same logs."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

from service.backtest.best_plan import programs_of
from service.backtest.course import Course, stages
from service.backtest.doubts import doubts_about
from service.backtest.findings import Backtest
from service.backtest.learning import Learner
from service.backtest.logs import budgets_of, in_order_of_time, logs_of
from service.backtest.modes import LEARNERS, MODES, own_entry, spec_for, why_too_slow
from service.backtest.results import Result
from service.backtest.rivals import RIVALS
from service.backtest.side_by_side import side_by_side
from service.backtest.tuning import Rivals, runs_of
from service.backtest.what_if import WhatIf, what_if
from service.black_boxes import black_box
from service.black_boxes.protocol import Progress
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.placing import NO_HORIZON
from service.core.request import Request
from service.core.samples import Samples
from service.core.spec import Spec
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from service.training.training import Opening, Problem, problem_of, train_on

OURS = (*MODES, *LEARNERS)
# With fewer samples and requests than this, the work is done before a helper has started.
SIDE_BY_SIDE_FROM_REQUESTS = 800
# Roughly how long each takes, in runs of a rival.
_EFFORTS = {"optimum": 3, "strict": 3, "independent": 2, "paced": 3, "learning": 20, "cold": 18}


class _Best(NamedTuple):
    optimum: float
    exact: bool
    infeasible: list[int]  # periods
    what_if: list[WhatIf]


@dataclass
class _Entries:
    """Each runs by itself, in any process and in any order, and gives the same."""

    stated: Spec
    samples: Samples
    course: Course
    problem: Problem
    runs_slow_modes: bool

    @cached_property
    def spec(self) -> Spec:
        return self.stated.with_horizon(self.problem.horizon)

    def __call__(self, name: str, progress: Progress) -> _Best | dict[str, Any] | str:
        """The optimum, or the fields of a result but for the course, or why a mode was skipped."""
        if name == "optimum":
            return self._best(progress)
        result = self._mode(name, progress) if name in OURS else self._rivals.run(name, progress)
        if isinstance(result, str):
            return result
        return {
            each.name: getattr(result, each.name)
            for each in fields(result)
            if each.name not in Course._fields
        }

    def _best(self, progress: Progress) -> _Best:
        programs, plans = programs_of(self.spec, self.course.logs, self.course.budgets), []
        stage = stages({"optimum": 1, "what_if": 1}, progress)
        for program in programs:
            plans.append(program.solve(self.spec.problem))
            stage("optimum")(len(plans) / len(programs))
        return _Best(
            sum(plan.objective for plan in plans),
            all(plan.exact for plan in plans),
            [number for number, plan in enumerate(plans, 1) if plan.infeasible],
            what_if(self.spec, list(zip(programs, plans, strict=True)), stage("what_if")),
        )

    def _mode(self, mode: str, progress: Progress) -> Result | str:
        logs = self.course.logs
        try:
            own = spec_for(mode, self.spec if mode == "cold" else self.stated)
            black_box(own.algorithm).check(own)
            why = why_too_slow(own, self.samples.batch, sum(len(log.batch) for log in logs), len(logs))
            if why and mode != own_entry(self.spec) and not self.runs_slow_modes:
                return why
            result = run_mode(own, None if mode == "cold" else self.samples, self.course, progress)
        except AllotmentError as error:
            return error.detail
        return replace(result, warnings=[each for each in result.warnings if not each.startswith(NO_HORIZON)])

    @cached_property
    def _rivals(self) -> Rivals:
        return Rivals(self.spec.changed(on_exhaustion="next_best"), self.problem, self.course)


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
    processes: int = 1,
) -> Backtest:
    """Each of `periods` begins one. The requests must have passed `check_requests`.

    A mode that is the spec's own, or is named in `only`, runs however long it takes.
    """
    names = _names(spec, only)
    in_order = list(map(in_order_of_time, periods))
    course, problem = course_of(spec, samples, in_order)
    logs, notes = course.logs, []
    if any(one is not other for one, other in zip(in_order, periods, strict=True)):
        notes.append("The live requests were not in order of time, so they were played by their times.")
    entries = _Entries(spec, samples, course, problem, only is not None)
    requests = sum(len(log.batch) for log in logs)
    efforts = {name: _EFFORTS.get(name) or runs_of(name, spec) for name in ("optimum", *names)}
    is_short = len(samples) + requests < SIDE_BY_SIDE_FROM_REQUESTS
    found = side_by_side(entries, efforts, 1 if is_short else processes, progress)

    best = found.pop("optimum")
    assert isinstance(best, _Best)
    skipped = {name: why for name, why in found.items() if isinstance(why, str)}
    results = {
        name: Result(logs=logs, budgets=course.budgets, **each)
        for name, each in found.items()
        if isinstance(each, dict)
    }
    notes += doubts_about(spec, problem, logs, best.infeasible, sum(map(len, periods)) - requests)
    return Backtest(
        entries.spec,
        len(samples),
        logs,
        best.optimum,
        best.exact,
        bool(best.infeasible),
        best.what_if,
        results,
        skipped,
        notes,
    )


def run_mode(
    spec: Spec, samples: Samples | None, course: Course, progress: Progress = lambda share: None
) -> Result:
    """One training serves every period, as it does in the service, unless the spec learns."""
    logs = course.logs
    # A learner numbers the members that it meets, which must not show in the next run.
    samples = samples and replace(samples, accounts=deepcopy(samples.accounts))
    problem = None if samples is None else problem_of(spec, samples, course.opening)
    stage = stages({-1: len(samples or ()), **{k: len(log.batch) for k, log in enumerate(logs)}}, progress)
    if spec.learn or problem is None:
        learner = Learner(spec, problem)
        played = course.run(learner.ledger, lambda k, log: learner.play(log.requests, stage(k)))
        return Result(spec, logs, course.budgets, *played, warnings=learner.warnings)
    trained = train_on(problem, stage(-1))
    spec = spec.with_horizon(problem.horizon)
    policy, ledger = Policy(spec, trained.arrays), Ledger(spec)
    played = course.run(ledger, lambda k, log: play(policy, ledger, log.requests, progress=stage(k)))
    return Result(
        spec,
        logs,
        course.budgets,
        *played,
        policy=trained.arrays,
        warnings=trained.report["warnings"],
    )


def _names(spec: Spec, only: Collection[str] | None) -> list[str]:
    known = [*OURS, *RIVALS[spec.problem]]
    for name in only or ():
        if name not in known:
            raise Invalid(f"only: {spec.problem} has no {quoted(name)}; choose from {', '.join(known)}")
    return [name for name in known if only is None or name in only]
