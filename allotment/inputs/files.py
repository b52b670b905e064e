"""Reading the files that a command names. `-` is standard input."""

import argparse
import shutil
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from io import BufferedReader
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast, get_args

from api.formats.parsing import parse_json, validate
from api.formats.readers import Reading, ReadOptions, format_of_file
from api.formats.readers.source import Source
from api.formats.schemas.specs import SpecBody
from service.core.errors import AllotmentError
from service.core.limits import Limits
from service.core.request import Request
from service.core.spec import Spec


def add_read_flags(parser: argparse.ArgumentParser, leave_out: Collection[str] = ()) -> None:
    group = parser.add_argument_group("reading files", "Needed only where a file is ambiguous.")
    for name, field in ReadOptions.model_fields.items():
        if name not in leave_out:
            choices = get_args(get_args(field.annotation)[0]) or None
            group.add_argument(f"--{name.replace('_', '-')}", choices=choices, help=field.description)


def read_options(args: argparse.Namespace) -> ReadOptions:
    return validate(ReadOptions, {name: vars(args).get(name) for name in ReadOptions.model_fields}, Limits())


def opened(path: str) -> AbstractContextManager[BufferedReader]:
    return nullcontext(cast(BufferedReader, sys.stdin.buffer)) if path == "-" else Path(path).open("rb")


@contextmanager
def on_disk(path: str, already_open: BufferedReader | None = None) -> Iterator[Path]:
    """A pipe is copied to a temporary file, because readers look ahead. Errors gain the file's name."""
    try:
        if path != "-" and Path(path).is_file():
            yield Path(path)
            return
        with TemporaryDirectory(prefix="allotment-") as folder:
            copy = Path(folder, "input")
            with (
                copy.open("wb") as target,
                nullcontext(already_open) if already_open else opened(path) as pipe,
            ):
                shutil.copyfileobj(pipe, target)
            yield copy
    except AllotmentError as error:
        raise error.at(label(path)) from None


@contextmanager
def reading_of(
    stored: Path, spec: Spec, options: ReadOptions, progress: Callable[[float], object] = lambda share: None
) -> Iterator[Reading]:
    """Someone is there to answer, so a column that looks like a typo is refused."""
    with stored.open("rb") as file:
        reading = Reading(file, format_of_file(stored), spec, Limits(), options, None, progress)
        reading.check_header()
        yield reading


def label(path: str) -> str:
    return "standard input" if path == "-" else path


def read_samples(
    path: str,
    spec: Spec,
    options: ReadOptions,
    warnings: list[str],
    progress: Callable[[float], object] = lambda share: None,
) -> Iterator[list[Request]]:
    """Chunks of checked samples, from a file in any format. Its warnings are added to `warnings`."""
    with on_disk(path) as stored, reading_of(stored, spec, options, progress) as reading:
        yield from reading
    warnings.extend(f"{label(path)}: {warning}" for warning in reading.warnings)


def read_json(path: str) -> Any:
    """One small JSON document, with every digit kept."""
    with on_disk(path) as stored, stored.open("rb") as file:
        return parse_json(b"".join(Source(file, Limits(training_bytes=Limits.body_bytes)).blocks()))


def read_spec(path: str) -> Spec:
    stated = read_json(path)
    try:
        return validate(SpecBody, stated, Limits()).to_spec()
    except AllotmentError as error:
        raise error.at(label(path)) from None
