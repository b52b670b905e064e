"""Refuse JSON that holds too many items, by counting its punctuation.

Parsing makes an object of every item, which for a large body takes seconds and hundreds of megabytes.
"""

import json

import numpy as np

from service.core.errors import TooLarge
from service.core.limits import Limits

# By byte: how it changes the nesting, outside a string.
DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)

# A body's own fields are at depth 1, and a list of requests or options at 2. An option's `use` is at 4.
_LIST_DEPTH, _USE_DEPTH = 2, 4
_FIELDS_OF_A_REQUEST, _FIELDS_OF_AN_OPTION = 16, 8
_BLOCK_BYTES = 2**18


class Census:
    """How many items the lists and objects hold at each depth. The last depth includes all deeper ones."""

    def __init__(self, body: bytes) -> None:
        self._items = np.zeros(_USE_DEPTH + 1, np.int64)
        text = np.frombuffer(_without_escapes_or_spaces(body), np.uint8)
        depth = 0
        in_string = False
        for start in range(0, len(text) - 1, _BLOCK_BYTES):
            following = text[start + 1 : start + 1 + _BLOCK_BYTES]
            block = text[start : start + len(following)]
            inside = np.logical_xor.accumulate(block == ord('"')) ^ in_string
            step = DEPTH_STEP.take(block) * ~inside
            depths = depth + np.cumsum(step, dtype=np.int32)
            # An item follows each comma, and each opening bracket that is not closed at once.
            items = ((block == ord(",")) & ~inside) | ((step > 0) & (DEPTH_STEP.take(following) >= 0))
            self._items += np.bincount(depths[items].clip(0, _USE_DEPTH), minlength=_USE_DEPTH + 1)
            depth = int(depths[-1])
            in_string = bool(inside[-1])

    def total(self, up_to_depth: int = _USE_DEPTH) -> int:
        return int(self._items[: up_to_depth + 1].sum())

    def check_list(self, what: str, most: int) -> None:
        if self._items[_LIST_DEPTH] > most:
            raise TooLarge(f"{what}: has more {what} than the limit of {most}")

    def check_uses(self, most: int) -> None:
        if self._items[_USE_DEPTH] > most:
            raise TooLarge(f"options: have more uses in all than the limit of {most}")

    def check_total(self, most: int, up_to_depth: int = _USE_DEPTH) -> None:
        if self.total(up_to_depth) > most:
            raise TooLarge(f"the JSON holds more items than the limit of {most}")


def check_request_size(body: bytes, limits: Limits) -> None:
    census = Census(body)
    census.check_list("options", limits.options)
    census.check_uses(limits.uses)
    census.check_total(_FIELDS_OF_A_REQUEST + _FIELDS_OF_AN_OPTION * limits.options + limits.uses)


def check_batch_length(body: bytes, limits: Limits) -> None:
    census = Census(body)
    census.check_list("requests", limits.batch_requests)
    census.check_total(_FIELDS_OF_A_REQUEST + limits.batch_requests, up_to_depth=_LIST_DEPTH)


def has_only_short_strings(body: bytes, most_characters: int) -> bool:
    """False where it cannot tell at a glance: a quotation mark after a backslash may not end its string."""
    mark = -1 if b"\\" in body else 0
    while 0 <= mark < len(body) - most_characters - 1:
        mark = body.rfind(b'"', mark + 1, mark + most_characters + 2)
    return mark >= 0


def as_utf8(body: bytes) -> bytes:
    """What is not valid in its encoding stays as it is, for the parser to name the place."""
    encoding = json.detect_encoding(body)
    try:
        return body if encoding == "utf-8" else body.decode(encoding).encode()
    except UnicodeError:
        return body


def _without_escapes_or_spaces(body: bytes) -> bytes:
    return as_utf8(body).replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, b" \t\r\n\0")
