"""Cut NDJSON into lines, or one JSON document into the items of its list, without parsing either."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from api.formats.parsing import parse_json
from api.formats.readers.source import BLOCK_BYTES, Source
from api.formats.sizes import DEPTH_STEP
from service.core.errors import Invalid, TooLarge, quoted
from service.core.limits import Limits

ENVELOPE_FIELDS = ("samples", "requests")
_SPACE = b" \t\r\n"
_KEY = rb'\s*("(?:[^"\\]|\\.){0,255}")\s*:\s*'
_FIRST_KEY, _NEXT_KEY = re.compile(rb"\{" + _KEY), re.compile(b"," + _KEY)
_IS_SYNTAX = bytes(byte in b'"[]{},' for byte in range(256))


def ndjson_items(source: Source) -> Iterator[tuple[int, bytes]]:
    return filled_lines(source.lines(), 1)


def piped_items(pipe: io.BufferedReader, limits: Limits) -> Iterator[list[tuple[int, bytes]]]:
    """The whole lines that have arrived so far, without waiting for more."""
    rest, count = b"", 0
    while block := pipe.read1(BLOCK_BYTES):
        *lines, rest = (rest + block).split(b"\n")
        yield list(filled_lines(lines, count + 1))
        count += len(lines)
        if len(rest) > limits.body_bytes:
            raise TooLarge(f"line {count + 1}: is longer than the limit of {limits.body_bytes} bytes")
    yield list(filled_lines(rest.splitlines(), count + 1))


def filled_lines(lines: Iterable[bytes], first_number: int) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines, first_number):
        # Files that were joined end to end keep a byte-order mark each.
        if item := line.removeprefix(codecs.BOM_UTF8).strip():
            yield number, item


class Document:
    """`{"samples": [...]}`. With no `field`, either of the envelope's keys will do, or a bare list."""

    def __init__(self, source: Source, field: str | None) -> None:
        self._source, self._fields = source, (field,) if field else ENVELOPE_FIELDS
        self.field = self._fields[0]
        self._lenient = field is None

    def items(self) -> Iterator[tuple[int, bytes]]:
        blocks = self._source.blocks()
        head = self._enough(b"", blocks)
        bare = self._lenient and head.startswith(b"[")
        pending, index = b"", 0
        for block in chain([head[1:] if bare else self._after_opening(head)], blocks):
            pending += block
            commas, end = _separators(pending)
            start = 0
            for stop in commas if end is None else [*commas, end]:
                item = pending[start:stop].strip(_SPACE)
                if item or index or stop != end:
                    yield index, self._bounded(item, index)
                    index += 1
                start = stop + 1
            if end is not None:
                self._check_closing(self._enough(pending[end:], blocks), bare, blocks)
                return
            pending = self._bounded(pending[start:].lstrip(_SPACE), index)
        yield index, pending
        raise _malformed(f"it ends before the list of {self.field} is closed")

    def _bounded(self, item: bytes, index: int) -> bytes:
        if len(item) > (most := self._source.limits.body_bytes):
            problem = f"is longer than the limit of {most} bytes, or has a quote or bracket left open"
            raise TooLarge(f"{self.field}[{index}]: {problem}")
        return item

    def _enough(self, text: bytes, blocks: Iterator[bytes]) -> bytes:
        """At least the next few thousand bytes, from the first that is not white space."""
        text = text.lstrip(_SPACE)
        while len(text) < 4096 and (block := next(blocks, None)) is not None:
            text = (text + block).lstrip(_SPACE)
        return text

    def _after_opening(self, head: bytes) -> bytes:
        shape = f'send {{"{self.field}": [...]}}'
        if not (match := _FIRST_KEY.match(head)):
            if re.match(rb"\{\s*\}", head):
                raise Invalid(f"{self.field}: is required")
            if head.startswith(b"["):
                raise Invalid(f"must be a JSON object; {shape}")
            raise _malformed(f"it starts with {quoted(head[:20].decode(errors='replace'))}; {shape}")
        if (key := parse_json(match[1])) not in self._fields:
            lines = ", or one sample a line as application/x-ndjson"
            raise Invalid(f"unknown field {quoted(key)}; {shape}{lines}")
        self.field = key
        if not head.startswith(b"[", match.end()):
            raise Invalid(f"{key}: must be a list")
        return head[match.end() + 1 :]

    def _check_closing(self, tail: bytes, bare: bool, blocks: Iterator[bytes]) -> None:
        after = self._enough(tail[1:], blocks)
        if not bare and (match := _NEXT_KEY.match(after)):
            key = parse_json(match[1])
            problem = "repeated" if key == self.field else "unknown"
            raise Invalid(f"{problem} field {quoted(key)}; the only field is {self.field}")
        if not tail.startswith(b"]") or not (bare or after.startswith(b"}")):
            raise _malformed(f"the list of {self.field} must end with {']' if bare else ']}'}")
        if after if bare else self._enough(after[1:], blocks):
            raise _malformed("there is more text after the end of the document")


def _malformed(problem: str) -> Invalid:
    return Invalid(f"malformed JSON: {problem}", "malformed_json")


def _separators(text: bytes) -> tuple[list[int], int | None]:
    """Where the list's own commas are, and its closing bracket. `text` starts at an item."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    places = np.frombuffer(text.translate(_IS_SYNTAX), np.bool_).nonzero()[0]
    marks = np.frombuffer(text, np.uint8)[places]
    outside = ~np.logical_xor.accumulate(marks == ord('"'))
    depth = np.cumsum(DEPTH_STEP[marks] * outside, dtype=np.int32)
    commas = places[(marks == ord(",")) & outside & (depth == 0)]
    if len(closed := (depth < 0).nonzero()[0]):
        end = int(places[closed[0]])
        return commas[commas < end].tolist(), end
    return commas.tolist(), None
