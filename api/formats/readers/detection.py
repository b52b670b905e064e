"""Which format a file is in."""

import re
from os import PathLike
from pathlib import Path

from api.formats.readers.options import Format
from api.formats.readers.source import Source
from service.core.limits import Limits

_BY_SUFFIX: dict[str, Format] = {".json": "json", ".ndjson": "ndjson", ".jsonl": "ndjson"}
_BLANK = "\ufeff \t\r\n"
_DOCUMENT = re.compile(r'\[\s*[{\]]|\{\s*"(samples|requests)"|\{[ \t]*[\r\n]')


def format_of_file(path: str | PathLike[str]) -> Format:
    """By its content first, because names mislead: a pipe has none, and many a .json file holds lines."""
    with Path(path).open("rb") as file:
        source = Source(file, Limits())
        return "xlsx" if source.is_workbook else format_of_text(source, Path(path).suffix)


def format_of_text(source: Source, suffix: str = "") -> Format:
    return _format_of_start(_start_of(source)) or _BY_SUFFIX.get(suffix.lower(), "csv")


def has_samples_key(path: str | PathLike[str]) -> bool:
    with Path(path).open("rb") as file:
        return bool(re.match(r'\{\s*"samples"', _start_of(Source(file, Limits()))))


def starts_json_lines(head: bytes) -> bool:
    """Whether the first bytes from a pipe are surely NDJSON in UTF-8."""
    start = head.decode(errors="replace").lstrip(_BLANK)
    return "\0" not in start and '":' in start.replace(" ", "") and _format_of_start(start) == "ndjson"


def _start_of(source: Source) -> str:
    return source.head.decode(source.marked_encoding or "utf-8", "replace").lstrip(_BLANK)


def _format_of_start(start: str) -> Format | None:
    if _DOCUMENT.match(start):
        return "json"
    return "ndjson" if start.startswith("{") else None
