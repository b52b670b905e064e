"""From Python data and files to the bytes of a call."""

import io
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, Literal, Protocol, TypeGuard, cast

import msgspec

Fields = Mapping[str, Any]
Format = Literal["json", "ndjson", "csv"]


class Frame(Protocol):
    """Of pandas or Polars."""

    @property
    def columns(self) -> Any: ...


Samples = str | os.PathLike[str] | BinaryIO | Iterable[Fields] | Frame

MEDIA_TYPES = {"json": "application/json", "ndjson": "application/x-ndjson", "csv": "text/csv"}
_FORMATS = {".json": "json", ".ndjson": "ndjson", ".jsonl": "ndjson", ".csv": "csv", ".tsv": "csv"}
_READ_HERE = (".xlsx", ".xls", ".xlsb", ".ods", ".parquet", ".zip")
# Those that turn the rows of a raw export into requests.
KEYWORDS = frozenset(
    {"id", "time", "value", "use", "member", "from_date", "until_date", "cancelled"}
    | {"final", "final_value", "seconds", "option", "where", "split", "quantity", "order"}
)
_FRAMING = ("content-length", "transfer-encoding")
_BLOCK_BYTES = 2**18
_BLOCK_SAMPLES = 500


def is_frame(given: object) -> TypeGuard[Frame]:
    return hasattr(given, "columns") and (hasattr(given, "iter_rows") or hasattr(given, "itertuples"))


def needs_converting(samples: Samples | None, keywords: Iterable[str]) -> bool:
    """Whether it must be read here, because the service takes no such input."""
    is_local = isinstance(samples, str | os.PathLike) and Path(samples).suffix.lower() in _READ_HERE
    return samples is not None and (is_local or is_frame(samples) or not KEYWORDS.isdisjoint(keywords))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")


_ENCODER = msgspec.json.Encoder(decimal_format="number", enc_hook=_plain)


def encode(value: Any) -> bytes:
    """Raises ValueError for what JSON cannot hold."""
    try:
        body = _ENCODER.encode(value)
    except ValueError:
        _refuse_non_finite(value, "")
        raise
    # msgspec writes a float NaN as null, and a null `max` would mean no limit.
    if b"null" in body:
        _refuse_non_finite(value, "")
    return body


def _refuse_non_finite(value: Any, place: str) -> None:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float | Decimal) and not Decimal(value).is_finite():
        raise ValueError(f"{place.removeprefix('.')}: must be a finite number")
    if isinstance(value, Mapping):
        for key, item in value.items():
            _refuse_non_finite(item, f"{place}.{key}")
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            _refuse_non_finite(item, f"{place}[{index}]")


def checked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """Raises ValueError for what HTTP cannot carry, which httpx would report as an outage."""
    for name, text in headers.items():
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII) or name.lower() in _FRAMING:
            raise ValueError(f"{name!r} cannot be sent as a header's name")
        if re.search(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]", text):
            raise ValueError(f"{name}: a header cannot hold a control character, or what is not text")
    return {name.lower(): text.strip(" \t") for name, text in headers.items()}


def new_id() -> str:
    return uuid.uuid4().hex


def with_id(request: Fields) -> Fields:
    """One that has no id is given one, so that sending it again charges once."""
    return {**request, "id": new_id()} if request.get("id") is None else request


def identified(request: Fields) -> tuple[str, bytes]:
    """A request's id and body."""
    request = with_id(request)
    return str(request["id"]), encode(request)


class Upload:
    """Samples as a streamed body. Each iteration starts again, if `rewinds`."""

    def __init__(self, samples: Samples, format: Format | None) -> None:
        self._samples, self._start = samples, None
        if isinstance(samples, str | os.PathLike):
            Path(samples).stat()  # fail before the call starts
            self.rewinds, stated = Path(samples).is_file(), format or _format_of(os.fspath(samples))
        elif isinstance(samples, io.TextIOBase | Mapping | bytes):
            raise TypeError("give a path, a file opened in binary mode, or an iterable of requests")
        elif hasattr(samples, "read"):
            file = cast(BinaryIO, samples)
            self._start = file.tell() if file.seekable() else None
            self.rewinds, stated = file.seekable(), format or _format_of(str(getattr(file, "name", "")))
        else:
            self.rewinds, stated = not isinstance(samples, Iterator), "ndjson"
        self.media_type = MEDIA_TYPES[stated]

    def __iter__(self) -> Iterator[bytes]:
        # An empty body would ask for training on the stored samples, so an empty input sends a blank line.
        blocks = self._blocks()
        yield next(blocks, b"\n")
        yield from blocks

    def _blocks(self) -> Iterator[bytes]:
        if isinstance(self._samples, str | os.PathLike):
            with Path(self._samples).open("rb") as opened:
                yield from iter(lambda: opened.read(_BLOCK_BYTES), b"")
        elif hasattr(self._samples, "read"):
            file = cast(BinaryIO, self._samples)
            if self._start is not None:
                file.seek(self._start)
            yield from iter(lambda: file.read(_BLOCK_BYTES), b"")
        else:
            samples = iter(cast(Iterable[Fields], self._samples))
            while block := b"".join(encode(sample) + b"\n" for sample in islice(samples, _BLOCK_SAMPLES)):
                yield block


def _format_of(name: str) -> str:
    if (format := _FORMATS.get(Path(name.lower().removesuffix(".gz")).suffix)) is None:
        raise ValueError(
            f"{name!r} does not end in {', '.join(_FORMATS)}; pass format='csv', 'json' or 'ndjson'"
        )
    return format
