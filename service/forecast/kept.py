"""Kept requests: which to keep, their bytes, and the traffic that they stand for.

Each live request gets a random rank, and those of lowest rank are kept, as many as fit. So a period's kept
requests are always a uniform sample of it so far. `storage/lua/_learning.lua` does the keeping.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import isnan, log2
from typing import NamedTuple

import msgspec
import numpy as np
from xxhash import xxh32_intdigest

from service.core.arrays import Floats
from service.core.batch import flatten
from service.core.request import Option, Request, stated_progress
from service.core.spec import Spec
from service.core.traffic import Traffic

# The ledger puts this before a request's body: its period, its place in that, and the window's clock or NaN.
STAMP = struct.Struct("<ddd")
# What Redis needs for each kept request, beside its bytes.
OVERHEAD_BYTES = 112
# A request is not kept if it alone would take more than this share of the room.
LARGEST_SHARE = 1 / 16

_HASHES = 2**32
_Body = tuple[list[Option], int | None, float | None]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Body).decode


class Kept(NamedTuple):
    period: int
    place: int
    clock: float
    request: Request  # without its id


def candidates(
    requests: Sequence[Request], seed: int, cutoff: float, room_bytes: int
) -> Iterator[tuple[int, float, bytes]]:
    """The index, draw and body of each request whose draw is below the cutoff.

    A draw is the log of a uniform number, so it is below 0. Less the period's number it is the request's
    rank: each new period is kept at twice the rate of the one before.
    """
    seed %= _HASHES
    below = 2**cutoff * _HASHES
    for index, request in enumerate(requests):
        if (number := xxh32_intdigest((request.id or "").encode(), seed) + 0.5) < below:
            body = _encode((request.options, request.t, request.progress))
            if len(body) <= LARGEST_SHARE * room_bytes:
                yield index, log2(number / _HASHES), body


def unpack(members: Iterable[bytes]) -> list[Kept]:
    """In order of arrival."""
    kept = []
    for member in members:
        period, place, clock = STAMP.unpack_from(member)
        options, t, progress = _decode(member[STAMP.size :])
        kept.append(Kept(int(period), int(place), clock, Request(options, None, t, progress)))
    return sorted(kept, key=lambda one: (one.period, one.place))


def by_period(kept: Sequence[Kept]) -> dict[int, list[Kept]]:
    return {period: list(some) for period, some in groupby(kept, lambda one: one.period)}


def progress_of(kept: Sequence[Kept], horizon: int, length: int) -> Floats:
    """As when they were decided. But where only its place tells, a request's period has this length."""

    def progress(one: Kept) -> float:
        stated = stated_progress(one.request, horizon)
        if stated is not None:
            return stated
        return one.place / max(length, 1) if isnan(one.clock) else one.clock

    return np.minimum(np.fromiter(map(progress, kept), np.float64, len(kept)), 1.0)


def as_traffic(kept: Sequence[Kept], spec: Spec, count: int, length: int) -> Traffic:
    """One period's kept requests, which stand for `count`."""
    batch = flatten([one.request for one in kept], spec).batch.as_charged()
    return Traffic.evenly(replace(batch, progress=progress_of(kept, spec.horizon, length)), count)
