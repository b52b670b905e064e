"""Kept requests: which to keep, their bytes, and the traffic that they stand for.

Each live request gets a random rank, and those of lowest rank are kept, as many as fit. So an era's kept
requests are always a uniform sample of it so far. `storage/lua/_learning.lua` does the keeping.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import log2
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from service.core.accounts import Accounts
from service.core.arrays import Floats
from service.core.placing import beginning, window_place
from service.core.request import Option, Outcome, Request, stated_progress
from service.core.samples import Samples, gather_samples
from service.core.spec import Spec
from service.core.view import FIRST_TIMES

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
_ARRIVAL = attrgetter("period", "place")
_Body = tuple[list[Option], int | None, float | None, float | None]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Body).decode
_decode_outcome = msgspec.msgpack.Decoder(Outcome).decode


class Kept(NamedTuple):
    period: int
    place: int
    now: float  # the allocator's time when it was decided
    era: int
    request: Request  # without its id
    chosen: str | None
    outcome: Outcome | None  # of the chosen option, once it was settled or released
    recent: NDArray[np.float32] | None = None  # its row of `Samples.recent`, where a rhythm may need that

    @property
    def time(self) -> float:
        return self.now if self.request.time is None else float(self.request.time)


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


def unpack(members: Iterable[bytes], known: dict[bytes, Kept] | None = None) -> list[Kept]:
    """In order of arrival. Of a settlement and a later release, the release is the outcome.

    `known` spares a caller that comes again the decoding of the same requests. It is brought up to date.
    """
    known = {} if known is None else known
    requests, endings = {}, {}
    for member in members:
        if (one := known.get(member)) is None:
            period, place, now, era = STAMP.unpack_from(member)
            if era == OUTCOME_ERA:
                if (period, place) not in endings or len(member) == STAMP.size:
                    endings[period, place] = now, member[STAMP.size :]
                continue
            (id_bytes,) = _ID_BYTES.unpack_from(member, STAMP.size)
            body_at = STAMP.size + _ID_BYTES.size + max(id_bytes, 0)
            chosen = None if id_bytes < 0 else member[body_at - id_bytes : body_at].decode()
            options, t, progress, time = _decode(member[body_at:])
            one = Kept(
                int(period),
                int(place),
                now,
                int(era),
                Request(options, None, t, progress, time=time),
                chosen,
                None,
            )
        requests[member] = one
    kept = sorted(requests.values(), key=_ARRIVAL)
    known.clear()
    known.update(requests)
    for index, one in enumerate(kept if endings else ()):
        if ending := endings.get(one[:2]):
            outcome = _decode_outcome(ending[1]) if ending[1] else Outcome(0.0, {})
            outcome.seconds = max(ending[0] - one.now, 0.0)
            kept[index] = Kept(*one[:6], outcome)
    return kept


def by_period(kept: Sequence[Kept]) -> dict[int, list[Kept]]:
    return {period: list(some) for period, some in groupby(kept, attrgetter("period"))}


def progress_of(kept: Sequence[Kept], spec: Spec, length: int, period_seconds: float) -> Floats:
    """As when they were decided. But where only its place tells, a request's period has this length."""
    times = np.array([one.time for one in kept])
    progress = np.array([one.place for one in kept]) / max(length, 1)
    if spec.window:
        progress = window_place(spec, times) % 1
    elif period_seconds > 0 and kept and all(one.request.time is not None for one in kept):
        progress = (times - beginning(times[:FIRST_TIMES].tolist(), period_seconds)) / period_seconds
    stated = np.array([stated_progress(one.request, spec.horizon) for one in kept], np.float64)
    placed: Floats = np.where(np.isnan(stated), progress, stated).clip(0, 1)
    return placed


def as_samples(kept: Sequence[Kept], accounts: Accounts, progress: Floats) -> Samples:
    samples = gather_samples([[one.request for one in kept]], accounts.spec, accounts)
    batch = replace(samples.batch.as_charged(), progress=progress)
    recent = None if kept[0].recent is None else np.array([one.recent for one in kept])
    return replace(samples, batch=batch, time=np.array([one.time for one in kept]), recent=recent)


def rate_of(kept: Sequence[Kept]) -> float:
    """Requests a second, over some of one period's. NaN if no time passed between them."""
    seconds = kept[-1].time - kept[0].time
    return (kept[-1].place - kept[0].place) / seconds if seconds > 0 else np.nan
