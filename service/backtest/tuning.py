"""Run a rival over the logs, at the step size that hindsight finds best."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from service.backtest.course import Course, stages
from service.backtest.logs import Log
from service.backtest.results import SHORTFALL_SLACK, Result
from service.backtest.rivals import RIVALS, Rival, Study
from service.black_boxes.protocol import Progress
from service.core.placing import running_times
from service.core.request import Option, Request
from service.core.spec import Spec
from service.replay.ledger import Ledger, PlayedDecision
from service.training.training import Problem

# Tuning tries a rival's first steps, then the best so far times and over each of these.
REFINEMENTS = (10**0.5, 10**0.25)
PROGRESS_EVERY_REQUESTS = 10_000


class Rivals:
    def __init__(self, spec: Spec, problem: Problem, course: Course) -> None:
        self._spec = spec
        self._course = course
        self._translation = problem.translation
        self._study = Study(problem.spec.changed(on_exhaustion="next_best"), problem.samples)

    def run(self, name: str, progress: Progress) -> Result:
        """A rival with a step size gets the one that did best on these very logs."""
        spec, logs, entrant = self._spec, self._course.logs, RIVALS[self._spec.problem][name]
        runs = range(runs_of(name, spec))
        stage = stages({(run, k): len(log.batch) for run in runs for k, log in enumerate(logs)}, progress)
        tried: dict[float, Result] = {}

        def attempt(step: float) -> Result:
            ledger = Ledger(spec)

            def decide(number: int, log: Log) -> list[PlayedDecision]:
                seen = self._priced[number] if entrant.is_priced and self._translation else log.requests
                return _follow(entrant(self._study, ledger, step), log, seen, stage((len(tried), number)))

            tried[step] = Result(
                spec, logs, self._course.budgets, *self._course.run(ledger, decide), step or None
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


def runs_of(name: str, spec: Spec) -> int:
    first_steps = RIVALS[spec.problem][name].first_steps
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
