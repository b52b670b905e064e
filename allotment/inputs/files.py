"""Opening the files that a user names. `-` is standard input."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from io import BufferedReader
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from api.formats.parsing import parse, parse_json, validate
from api.formats.readers import format_of_file
from api.formats.readers.source import Source
from api.formats.schemas.specs import SpecBody
from service.core.errors import AllotmentError
from service.core.limits import Limits
from service.core.spec import Spec

_STARTS_AN_OBJECT = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s]*\{")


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


def label(path: str) -> str:
    return "standard input" if path == "-" else path


def read_json(path: str) -> Any:
    """One small JSON document, with every digit kept."""
    with on_disk(path) as stored, stored.open("rb") as file:
        return parse_json(b"".join(Source(file, Limits(training_bytes=Limits.body_bytes)).blocks()))


def is_spec(path: str) -> bool:
    """Whether a file looks like one. A pipe cannot be looked at."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(Limits.body_bytes).replace(b"\0", b"")
    return bool(_STARTS_AN_OBJECT.match(start)) and b'"resources"' in start and b'"options"' not in start


def is_table(path: str) -> bool:
    return Path(path).is_file() and format_of_file(path) in ("csv", "xlsx")


def spec_of(given: str | os.PathLike[str] | Mapping[str, Any]) -> Spec:
    if not isinstance(given, str | os.PathLike):
        from allotment.client.bodies import encode  # slow to load

        return parse(SpecBody, encode(given), Limits()).to_spec()
    stated = read_json(path := os.fspath(given))
    try:
        return validate(SpecBody, stated, Limits()).to_spec()
    except AllotmentError as error:
        raise error.at(label(path)) from None
