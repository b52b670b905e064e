"""Backtests from Python and from files, with no server."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from allotment.inputs import files
from allotment.inputs.reading import File, Input, Reader
from allotment.report import report_html
from allotment.serving_commands import serving_commands
from service.backtest import Backtest, run_backtest
from service.backtest.course import stages
from service.backtest.one_log import Parts, divide
from service.backtest.side_by_side import usable_processes
from service.core.computing import as_in_the_service
from service.core.errors import AllotmentError, Invalid
from service.core.request import Request
from service.core.samples import gather_samples


def backtest(
    spec: File | Mapping[str, Any],
    samples: Input,
    *live: Input,
    p: float | None = None,
    only: Collection[str] | None = None,
    report: File | None = None,
    progress: Callable[[float], None] = lambda share: None,
    processes: int | None = None,
    **read_options: Any,
) -> dict[str, Any]:
    """What each mode and rival would have earned, in the shape of the reply to `POST /backtest`.

    Each input is a path, a pandas or Polars frame, or the data that the API takes. Each `live` is one period.
    With none, `samples` is the log: what came before `split` trains, or else a random share `p` of it does.
    `only` names the modes and rivals to run. `report` is where to write an HTML page. `processes` is how many
    may work side by side. The other keywords are the flags for files and raw exports, such as
    `time="Booked"`. Bad input raises ValueError.
    """
    try:
        names = [only] if isinstance(only, str) else only
        stated = [os.fspath(spec)] if isinstance(spec, str | os.PathLike) else []
        reader = Reader.of(files.spec_of(spec), read_options)
        done = backtest_of(reader, [samples, *live], stated, p, names, report, progress, processes)
    except AllotmentError as error:
        raise ValueError(error.detail) from None
    if report is not None:
        done.write_report(report)
    return done.summary


@dataclass(frozen=True)
class Done:
    found: Backtest
    summary: dict[str, Any]
    commands: list[str]  # that would serve the best mode

    def write_report(self, report: File) -> None:
        Path(report).write_bytes(report_html(self.found, self.commands).encode())


@as_in_the_service()
def backtest_of(
    reader: Reader,
    inputs: Sequence[Input],
    stated: Sequence[str],
    p: float | None,
    only: Collection[str] | None,
    report: File | None,
    progress: Callable[[float], None],
    processes: int | None = None,
) -> Done:
    """The first input holds the samples, unless it is the only one. `report` is only checked.

    `stated` is what gave the spec, as arguments of `allotment create`.
    """
    split = reader.split_time
    if p is not None and (len(inputs) > 1 or split is not None):
        raise Invalid("p: a preview is drawn only from a single log with no split; leave one of them out")
    if split is not None and len(inputs) > 1:
        raise Invalid("split: divides a single log; leave out either it or the other files")
    if processes is not None and processes < 1:
        raise Invalid(f"processes: must be at least 1, not {processes}")
    if report is not None:
        _check_report(Path(report), inputs)

    stage = stages({"reading": 1, "playing": 9}, progress)
    reading = stages(dict.fromkeys(range(len(inputs)), 1), stage("reading"))

    def chunks(number: int) -> Iterator[list[Request]]:
        reader.progress = reading(number)
        return reader.requests(inputs[number], f"live[{number - 1}]" if number else "samples")

    def whole(number: int) -> list[Request]:
        return [request for chunk in chunks(number) for request in chunk]

    if len(inputs) == 1:
        log = whole(0)
        parts = divide(log, reader.spec, reader.split_time, p)  # a number is in the unit of the log's times
    else:
        samples = gather_samples(chunks(0), reader.spec)
        parts = Parts(reader.spec, reader.spec, samples, list(map(whole, range(1, len(inputs)))), [])
    found = run_backtest(
        parts.spec, parts.samples, parts.periods, stage("playing"), only, processes or usable_processes()
    )
    found.warnings[:0] = reader.warnings + parts.notes
    summary = found.summary()
    best = summary["best"]
    return Done(
        found, summary, serving_commands(best, stated, parts.served, reader, inputs[0]) if best else []
    )


def _check_report(report: Path, inputs: Sequence[Input]) -> None:
    """Before the work, not after it."""
    if report.is_dir() or not report.parent.is_dir():
        raise Invalid(f"report: cannot write {report}; name a file in a folder that exists")
    if any(isinstance(one, str | os.PathLike) and Path(one).resolve() == report.resolve() for one in inputs):
        raise Invalid(f"report: {report} is one of the inputs; name another file")
