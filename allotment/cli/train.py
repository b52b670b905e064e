"""`allotment train`"""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

import msgspec
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from allotment.cli import Subparsers, exits, files, output, remote
from allotment.client import ApiError, Client
from allotment.client.bodies import Format
from allotment.client.replies import Training, TrainingReport
from api.formats.readers import ReadOptions, format_of_file
from api.formats.readers.detection import has_samples_key
from service.core.errors import Invalid

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.05, 0.5
_EXAMPLES = """\
  allotment train hotel bookings.csv
  allotment train hotel bookings.xlsx --sheet March --ignore guest,notes
  allotment train hotel                    # again, on the stored samples
"""


def register(subparsers: Subparsers) -> None:
    description = "Train an allocator, and wait until the new policy serves. Spend is kept."
    parser = remote.add_command(subparsers, "train", "train an allocator on samples", description, _EXAMPLES)
    parser.add_argument("name", metavar="NAME", help="the allocator's name")
    parser.add_argument(
        "samples",
        metavar="SAMPLES",
        nargs="?",
        help="CSV, TSV, xlsx, JSON or NDJSON, or - for standard input",
    )
    files.add_read_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    options, warnings = files.read_options(args), list[str]()
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    with remote.connect(args) as client, bar:
        if args.samples is None:
            report = _finished(client, args.name, client.start_training(args.name), bar)
        else:
            with files.on_disk(args.samples) as stored:
                job = _start(client, args.name, stored, options, warnings, bar)
                report = _finished(client, args.name, job, bar)
    report.warnings[:0] = warnings
    if args.json:
        print(output.as_json(report))
    else:
        print(f"{args.name}: {output.policy_line(report)}")
        print(
            f"Simulated value {output.shown(report.simulated_value)}. Training took {report.seconds:.2f} s."
        )
        output.print_warnings(report.warnings)
    return exits.OK


def _start(
    client: Client, name: str, stored: Path, options: ReadOptions, warnings: list[str], bar: Progress
) -> Training:
    with _as_the_service_takes_it(client, name, stored, options, warnings, bar) as (file, format, stated):
        size_bytes = file.seek(0, 2)
        file.seek(0)
        upload = bar.wrap_file(file, size_bytes, description="Uploading")
        return client.start_training(name, upload, format=format, **stated.model_dump(exclude_none=True))


@contextmanager
def _as_the_service_takes_it(
    client: Client, name: str, stored: Path, options: ReadOptions, warnings: list[str], bar: Progress
) -> Iterator[tuple[BinaryIO, Format, ReadOptions]]:
    """The file itself if possible. A workbook, or JSON in another envelope, is turned into NDJSON."""
    format = format_of_file(stored)
    if format == "xlsx" or (format == "json" and not has_samples_key(stored)):
        spec, task = remote.spec_for_reading(client, name), bar.add_task("Reading", total=None)
        with files.reading_of(stored, spec, options) as reading, TemporaryFile() as lines:
            lines.writelines(map(msgspec.json.Encoder().encode_lines, reading))
            warnings.extend(reading.warnings)
            bar.remove_task(task)
            yield lines, "ndjson", ReadOptions()
        return
    if format == "csv":
        # The service only warns of a mistyped column, and by then the policy is serving.
        with files.reading_of(stored, remote.spec_for_reading(client, name), options):
            pass
    with stored.open("rb") as file:
        yield file, format, options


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
