"""Backtests from Python and from files, with no server."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

from allotment.cli.files import read_samples, read_spec
from allotment.client.bodies import encode
from api.formats.parsing import parse, validate
from api.formats.readers import Reading, ReadOptions
from api.formats.schemas.specs import SpecBody
from service.backtest import Backtest, run_backtest
from service.backtest.logs import draw_preview, horizon_of_log
from service.core.errors import AllotmentError, Invalid
from service.core.limits import Limits
from service.core.request import Request
from service.core.samples import gather_samples
from service.core.spec import Spec

File = str | os.PathLike[str]
Requests = File | Iterable[Mapping[str, Any]]

DEFAULT_P = 0.1


def backtest(
    spec: File | Mapping[str, Any],
    samples: Requests,
    *live: Requests,
    p: float | None = None,
    only: Collection[str] | None = None,
    report: File | None = None,
    progress: Callable[[float], None] = lambda share: None,
    **read_options: str,
) -> dict[str, Any]:
    """What each mode and rival would have earned, in the shape of the reply to `POST /backtest`.

    Each input is a path, or the data that the API takes. Each `live` is one period. With none, `samples`
    is the log, and a random share `p` of it becomes the samples. `only` names the modes and rivals to run.
    `report` is where to write an HTML page. Bad input raises ValueError.
    """
    try:
        options = validate(ReadOptions, read_options, Limits())
        names = [only] if isinstance(only, str) else only
        found = backtest_of(_spec(spec), [samples, *live], options, p, names, report, progress)
    except AllotmentError as error:
        raise ValueError(error.detail) from None
    if report is not None:
        write_report(found, report)
    return found.summary()


def backtest_of(
    spec: Spec,
    inputs: Sequence[Requests],
    options: ReadOptions,
    p: float | None,
    only: Collection[str] | None,
    report: File | None,
    progress: Callable[[float], None],
) -> Backtest:
    """The first input holds the samples, unless it is the only one. `report` is only checked."""
    if p is not None and len(inputs) > 1:
        raise Invalid("p: a preview is drawn only from a single log; leave out either p or the samples")
    if report is not None:
        _check_report(Path(report), inputs)
    warnings: list[str] = []

    def read(number: int) -> Iterator[list[Request]]:
        source = inputs[number]
        if isinstance(source, str | os.PathLike):
            return read_samples(os.fspath(source), spec, options, warnings)
        field = f"live[{number - 1}]" if number else "samples"
        return iter(Reading(BytesIO(encode({field: list(source)})), "json", spec, Limits(), options, field))

    if len(inputs) == 1:
        log = [request for chunk in read(0) for request in chunk]
        spec = spec.with_horizon(spec.horizon or (horizon_of_log(log, spec) if log else 1))
        samples, previewed = draw_preview(log, spec, DEFAULT_P if p is None else p)
        periods = [previewed]
    else:
        samples = gather_samples(read(0), spec)
        periods = [[request for chunk in read(k) for request in chunk] for k in range(1, len(inputs))]
    found = run_backtest(spec, samples, periods, progress, only)
    found.warnings[:0] = warnings
    return found


def write_report(found: Backtest, report: File) -> None:
    from allotment.report import report_html  # slow to load, and often not wanted

    Path(report).write_bytes(report_html(found).encode())


def _spec(spec: File | Mapping[str, Any]) -> Spec:
    if isinstance(spec, str | os.PathLike):
        return read_spec(os.fspath(spec))
    return parse(SpecBody, encode(spec), Limits()).to_spec()


def _check_report(report: Path, inputs: Sequence[Requests]) -> None:
    """Before the work, not after it."""
    if report.is_dir() or not report.parent.is_dir():
        raise Invalid(f"report: cannot write {report}; name a file in a folder that exists")
    if any(isinstance(one, str | os.PathLike) and Path(one).resolve() == report.resolve() for one in inputs):
        raise Invalid(f"report: {report} is one of the inputs; name another file")
