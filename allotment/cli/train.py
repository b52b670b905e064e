"""`allotment train`"""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

import msgspec
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from allotment.cli import exits, flags, output, remote
from allotment.client import ApiError, Client
from allotment.client.bodies import Format
from allotment.client.replies import Training, TrainingReport
from allotment.converting import spec_for_reading
from allotment.inputs import files
from allotment.inputs.frames import is_parquet
from allotment.inputs.reading import Reader, Stored
from allotment.inputs.recipe import KEYWORDS, Recipe
from api.formats.readers import ReadOptions, format_of_file
from api.formats.readers.detection import has_samples_key
from service.core.errors import Invalid

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.05, 0.5


def run(args: argparse.Namespace) -> int:
    remote.check_name(args, args.samples)
    warnings: list[str] = []
    keywords = flags.reading_keywords(args)
    if args.samples is None and any(keywords[keyword] is not None for keyword in KEYWORDS):
        args.usage_error("name the file of SAMPLES that these flags describe")
    if args.samples and files.is_spec(args.samples):
        raise Invalid(f"{args.samples} is a spec, not samples; give it to `allotment create {args.name}`")
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    with remote.connect(args) as client, bar:
        if args.samples is None:
            report = _finished(client, args.name, client.start_training(args.name), bar)
        else:
            reader = Reader.of(spec_for_reading(client.status(args.name)), keywords)
            with files.on_disk(args.samples) as stored:
                report = _finished(client, args.name, _start(client, args.name, stored, reader, bar), bar)
            warnings = reader.warnings
    report.warnings[:0] = warnings
    if args.json:
        print(output.as_json(report))
    else:
        print(f"{args.name}: {output.policy_line(report)}")
        print(
            f"Simulated value {output.shown(report.simulated_value)}. Training took {report.seconds:.2f} s."
        )
        if report.check_detail:
            print(report.check_detail)
        output.print_warnings(report.warnings, args.name)
    return exits.OK


def _start(client: Client, name: str, stored: Path, reader: Reader, bar: Progress) -> Training:
    with _as_the_service_takes_it(stored, reader, bar) as (file, format, stated):
        size_bytes = file.seek(0, 2)
        file.seek(0)
        upload = bar.wrap_file(file, size_bytes, description="Uploading")
        return client.start_training(name, upload, format=format, **stated.model_dump(exclude_none=True))


@contextmanager
def _as_the_service_takes_it(
    stored: Path, reader: Reader, bar: Progress
) -> Iterator[tuple[BinaryIO, Format, ReadOptions]]:
    """The file itself if possible. Any other is turned into NDJSON."""
    format = "xlsx" if is_parquet(stored) else format_of_file(stored)
    if format == "xlsx" or reader.recipe != Recipe() or (format == "json" and not has_samples_key(stored)):
        task = bar.add_task("Reading", total=None)
        reader.progress = lambda share: bar.update(task, completed=share, total=1)
        with TemporaryFile() as lines:
            lines.writelines(
                map(msgspec.json.Encoder().encode_lines, reader.requests(Stored(stored), side="before"))
            )
            if not lines.tell():
                raise Invalid("there are no samples" + " before --split" * (reader.recipe.split is not None))
            bar.remove_task(task)
            yield lines, "ndjson", ReadOptions()
        return
    if format == "csv":
        # The service only warns of a mistyped column, and by then the policy is serving.
        with replace(reader, warnings=[]).opened(Stored(stored)):
            pass
    with stored.open("rb") as file:
        yield file, format, reader.options


def _finished(client: Client, name: str, job: Training, bar: Progress) -> TrainingReport:
    """This ends, because the service shows a job as failed once its worker is gone."""
    task, wait_seconds = bar.add_task("Training", total=1), _FIRST_POLL_SECONDS
    try:
        while job.state == "running":
            time.sleep(wait_seconds)
            job, wait_seconds = client.training(name, job.id), min(wait_seconds * 1.5, _LONGEST_POLL_SECONDS)
            bar.update(task, completed=job.progress)
    except KeyboardInterrupt:
        output.print_warnings([f"the service goes on training; see `allotment status {name}`"])
        raise
    if job.error and job.error.status == 422:
        raise Invalid(job.error.detail, job.error.code)  # so that it gains the file's name
    if job.error or not job.report:
        raise job.error.exception() if job.error else ApiError("unexpected_reply", "the job has no report")
    return job.report
