"""Samples from JSON and NDJSON."""

from array import array
from collections.abc import Callable, Iterator

import msgspec

from api.formats.decoding import RequestDecoder
from api.formats.parsing import parse_json
from api.formats.readers.json_items import Document, ndjson_items
from api.formats.readers.options import ReadOptions
from api.formats.readers.source import CHUNK_SAMPLES, Source
from api.formats.readers.timestamps import Timestamps
from service.core.errors import AllotmentError
from service.core.request import Request, check_requests
from service.core.spec import Spec

CHUNK_BYTES = 2**21

Items = Callable[[], Iterator[tuple[int, bytes]]]
Place = Callable[[int], str]


class JsonSamples:
    """Adds each sample's line, or its place from 1, to `rows`, and what was assumed to `warnings`."""

    def __init__(
        self, source: Source, spec: Spec, options: ReadOptions, rows: "array[int]", warnings: list[str]
    ) -> None:
        self._source, self._spec, self._options = source, spec, options
        self._rows, self._warnings = rows, warnings
        self._decode = RequestDecoder(source.limits).sample
        self._noted: dict[str, int] = {}  # each note's first sample

    def of_lines(self) -> Iterator[list[Request]]:
        return self._samples(lambda: ndjson_items(self._source), "line {}".format, 0)

    def of_document(self, field: str | None) -> Iterator[list[Request]]:
        document = Document(self._source, field)
        return self._samples(document.items, lambda index: f"{document.field}[{index}]", 1)

    def _samples(self, items: Items, place: Place, first_number: int) -> Iterator[list[Request]]:
        def note(what: str) -> None:
            self._noted.setdefault(what, number)

        options, zone = self._options, self._options.file_timezone or self._spec.timezone
        timestamps = Timestamps(
            options.date_order, lambda: self._times(items), zone, note, unit=options.time_unit
        )
        chunk: list[Request] = []
        texts: dict[int, bytes] = {}
        size_bytes = 0
        for number, item in items():
            try:
                sample = self._decode(item)
            except AllotmentError as error:
                raise error.at(place(number)) from None
            if isinstance(sample.time, str) or (options.time_unit and sample.time is not None):
                try:
                    sample.time = timestamps.seconds(str(sample.time))
                except AllotmentError as error:
                    raise error.at(f"{place(number)}: time") from None
            if item.count(b'"value"') < len(sample.options) and not self._spec.serves_all:
                note("options with no value were read as worth 0")
            chunk.append(sample)
            texts[number] = item
            self._rows.append(number + first_number)
            size_bytes += len(item)
            if len(chunk) == CHUNK_SAMPLES or size_bytes > CHUNK_BYTES:
                yield self._checked(chunk, texts, place)
                chunk, texts, size_bytes = [], {}, 0
        if chunk:
            yield self._checked(chunk, texts, place)
        self._warnings.extend(f"from {place(number)}: {what}" for what, number in self._noted.items())

    def _checked(self, chunk: list[Request], texts: dict[int, bytes], place: Place) -> list[Request]:
        if _may_repeat_a_key(chunk, b",".join(texts.values())):
            for number, text in texts.items():
                try:
                    parse_json(text)
                except AllotmentError as error:
                    raise error.at(place(number)) from None
        check_requests(chunk, self._spec, lambda index: place(list(texts)[index]), are_live=False)
        return chunk

    def _times(self, items: Items) -> Iterator[str]:
        for _, item in items():
            try:
                time = self._decode(item).time
            except AllotmentError:
                continue  # reported when the reading gets there
            if isinstance(time, str):
                yield time


def _may_repeat_a_key(samples: list[Request], text: bytes) -> bool:
    """The quick decoder keeps the last of a repeated key, so the text has more colons than what it kept."""
    colons = text.count(b":")
    if colons == msgspec.json.encode(samples).count(b":"):
        return False
    try:
        return colons != msgspec.json.encode(msgspec.json.decode(b"[%b]" % text)).count(b":")
    except msgspec.MsgspecError:
        return True
