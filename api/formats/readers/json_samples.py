"""Samples from JSON and NDJSON."""

from collections.abc import Callable, Iterator

from api.formats.decoding import RequestDecoder
from api.formats.readers.json_items import Document, ndjson_items
from api.formats.readers.options import ReadOptions
from api.formats.readers.source import CHUNK_SAMPLES, Source
from api.formats.readers.timestamps import Timestamps
from service.core.errors import AllotmentError
from service.core.request import Request, check_requests
from service.core.spec import Spec

CHUNK_BYTES = 2**21

Items = Callable[[], Iterator[tuple[int, bytes]]]


def ndjson_samples(source: Source, spec: Spec, options: ReadOptions) -> Iterator[list[Request]]:
    return _samples(lambda: ndjson_items(source), "line {}".format, source, spec, options)


def document_samples(
    source: Source, spec: Spec, options: ReadOptions, field: str | None
) -> Iterator[list[Request]]:
    document = Document(source, field)
    return _samples(document.items, lambda index: f"{document.field}[{index}]", source, spec, options)


def _samples(
    items: Items, place: Callable[[int], str], source: Source, spec: Spec, options: ReadOptions
) -> Iterator[list[Request]]:
    decode = RequestDecoder(source.limits).sample

    def all_times() -> Iterator[str]:
        for _, item in items():
            try:
                time = decode(item).time
            except AllotmentError:
                continue  # reported when the reading gets there
            if isinstance(time, str):
                yield time

    def checked(chunk: list[Request], numbers: list[int]) -> list[Request]:
        check_requests(chunk, spec, lambda index: place(numbers[index]), are_live=False)
        return chunk

    timestamps = Timestamps(options.date_order, all_times, spec.timezone)
    chunk: list[Request] = []
    numbers, size_bytes = [], 0
    for number, item in items():
        try:
            sample = decode(item)
        except AllotmentError as error:
            raise error.at(place(number)) from None
        if isinstance(sample.time, str):
            try:
                sample.time = timestamps.seconds(sample.time)
            except AllotmentError as error:
                raise error.at(f"{place(number)}: time") from None
        chunk.append(sample)
        numbers.append(number)
        size_bytes += len(item)
        if len(chunk) == CHUNK_SAMPLES or size_bytes > CHUNK_BYTES:
            yield checked(chunk, numbers)
            chunk, numbers, size_bytes = [], [], 0
    if chunk:
        yield checked(chunk, numbers)
