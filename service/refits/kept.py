"""Kept requests: which to keep, and their bytes.

Each live request gets a random rank, and those of lowest rank are kept, as many as fit. So an era's kept
requests are always a uniform sample of it so far. `storage/lua/_learning.lua` does the keeping.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from math import log2
from operator import itemgetter

import msgspec
from msgspec.structs import replace
from xxhash import xxh32_intdigest

from service.core.batch import NO_OPTION
from service.core.request import Option, Outcome, Request

# The ledger puts this first: a period, a request's place in that, the allocator's time, and an era.
STAMP = struct.Struct("<dddd")
OUTCOME_ERA = 0
# In a request, the id of the option that it got follows: its bytes, or -1 for none, and its text.
_ID_BYTES = struct.Struct("<i")
# What Redis needs for each kept request or outcome, beside its bytes.
OVERHEAD_BYTES = 112
# A request is not kept if it alone would take more than this share of the room.
LARGEST_SHARE = 1 / 16

_HASHES = 2**32
_Body = tuple[list[Option], int | None, float | None, float | None]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Body).decode
_decode_outcome = msgspec.msgpack.Decoder(Outcome).decode


def candidates(
    requests: Sequence[Request], seed: int, cutoff: float, room_bytes: int
) -> Iterator[tuple[int, float, bytes]]:
    """The index, draw and body of each request whose draw is below the cutoff.

    A draw is the log of a uniform number, so it is below 0. Less the era's number it is the request's
    rank: each new era is kept at twice the rate of the one before.
    """
    seed %= _HASHES
    below = 2**cutoff * _HASHES
    for index, request in enumerate(requests):
        if (number := xxh32_intdigest((request.id or "").encode(), seed) + 0.5) < below:
            body = _encode((request.options, request.t, request.progress, request.time))
            if len(body) <= LARGEST_SHARE * room_bytes:
                yield index, log2(number / _HASHES), body


def pack_choice(option: str | None) -> bytes:
    return _ID_BYTES.pack(-1) if option is None else _ID_BYTES.pack(len(option.encode())) + option.encode()


def pack_outcome(outcome: Outcome) -> bytes:
    """A settlement's body. A release has none."""
    return _encode(outcome)


def request_in(member: bytes) -> tuple[Request, int]:
    """Without its id; and the place of the option that it got, or NO_OPTION."""
    (id_bytes,) = _ID_BYTES.unpack_from(member, STAMP.size)
    body_at = STAMP.size + _ID_BYTES.size + max(id_bytes, 0)
    options, t, progress, time = _decode(member[body_at:])
    request = Request(options, None, t, progress, time=time)
    if id_bytes < 0:
        return request, NO_OPTION
    return request, [option.id for option in options].index(member[body_at - id_bytes : body_at].decode())


def outcome_in(member: bytes) -> Outcome:
    """Without its seconds."""
    return _decode_outcome(member[STAMP.size :]) if len(member) > STAMP.size else Outcome(0.0, {})


def as_requests(members: Iterable[bytes]) -> list[tuple[Request, int]]:
    """Those of `request_in`, in order of arrival, with the chosen options' outcomes to the last digit."""
    requests, endings = [], {}
    for member in members:
        period, place, now, era = STAMP.unpack_from(member)
        if era != OUTCOME_ERA:
            requests.append(((period, place), now, *request_in(member)))
        elif (period, place) not in endings or len(member) == STAMP.size:
            endings[period, place] = now, member
    requests.sort(key=itemgetter(0))
    for key, now, request, chosen in requests:
        if chosen != NO_OPTION and key in endings:
            ended, member = endings[key]
            request.options[chosen].outcome = replace(outcome_in(member), seconds=max(ended - now, 0.0))
    return [each[2:] for each in requests]
