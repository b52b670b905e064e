"""A learning allocator's kept requests, and the lease under which one worker at a time refits it."""

import struct
from dataclasses import dataclass
from typing import IO, NamedTuple

import msgspec

from storage import codec
from storage.connection import Argument, Connection
from storage.keys import keys_of
from storage.ledger import Revision, caught_up
from storage.policies import STAGING_EXPIRY_SECONDS
from storage.scripts import Script

# Before each body that a commit may keep: the request's index in the commit, its draw, and the body's length.
CANDIDATE = struct.Struct("<IdI")
_PULSE, _DUE = struct.Struct("<10d"), struct.Struct("<4d")
_PAGE_MEMBERS = 1_000

_READ = Script("read_learning", uses_ledger=True, reads_only=True)
_CLAIM = Script("claim_refit", uses_ledger=True)
_STAGE = Script("stage_refit", uses_ledger=True)
_FINISH = Script("finish_refit", uses_ledger=True, must_last=True)
_ABANDON = Script("abandon_refit")

Bounds = tuple[float, float, float, float]


class Pulse(NamedTuple):
    """Comes back with every commit of a learning allocator."""

    period: int
    window: int  # the number of that period's window, if it has one
    now: float  # by the allocator's clock
    requests: int
    progress: float  # the latest that a request has stated, or 0
    era: int
    cutoff: float  # only a request whose draw is below this is kept
    opened: int  # the latest period whose opening training is done
    busy_seconds: float  # until the end of a lease, or of the pause after a failure
    outcomes: int  # of kept requests, since learning began
    due: Bounds | None

    @classmethod
    def unpack(cls, packed: bytes) -> "Pulse":
        period, window, now, requests, progress, era, cutoff, opened, busy, outcomes = _PULSE.unpack_from(
            packed
        )
        due = _DUE.unpack_from(packed, _PULSE.size) if len(packed) > _PULSE.size else None
        counts = int(requests), progress, int(era), cutoff, int(opened), busy, int(outcomes)
        return cls(int(period), int(window), now, *counts, due)


class State(NamedTuple):
    pulse: Pulse
    kept: int
    kept_bytes: int
    is_leased: bool
    refits: int
    failures: int  # since the last refit that ended well
    findings: bytes  # a JSON list
    kept_since: tuple[int, int]  # the period in which learning was turned on, and its requests by then


class NewPolicy(NamedTuple):
    manifest: codec.Manifest
    file: IO[bytes]
    report: bytes
    horizon: int


async def read(redis: Connection, revision: Revision) -> State:
    pulse, kept, kept_bytes, lease, refits, failures, findings, *since = await caught_up(
        redis, _READ, revision
    )
    since_period, since_requests = (int(number or 0) for number in since)
    counts = int(refits or 0), int(failures or 0)
    return State(
        Pulse.unpack(pulse),
        kept,
        kept_bytes,
        bool(lease),
        *counts,
        findings or b"[]",
        (since_period, since_requests),
    )


async def kept_requests(redis: Connection, name: str) -> list[bytes]:
    """A page at a time, from the lowest rank. Commits meanwhile can only push members on to a later page."""
    members: dict[bytes, None] = {}
    first = 0
    while page := await redis.command("ZRANGE", keys_of(name).kept, first, first + _PAGE_MEMBERS - 1):
        members.update(dict.fromkeys(page))
        first += _PAGE_MEMBERS
    return list(members)


@dataclass(frozen=True)
class Lease:
    """Every step raises `Stale` once the allocator has changed, or refuses with `lease_lost`."""

    redis: Connection
    revision: Revision
    token: bytes
    refits: int  # that had ended when this one was found due

    async def hold(self, seconds: float) -> None:
        await self.redis.script(_CLAIM, *self.revision, self.token, self.refits, seconds)

    async def finish(
        self, period: int, era: int, due: Bounds, findings: bytes, policy: NewPolicy | None
    ) -> None:
        published: tuple[Argument, ...] = ()
        if policy:
            await self._stage("manifest", msgspec.json.encode(policy.manifest))
            for index, chunk in enumerate(codec.chunks(policy.file)):
                await self._stage(index, chunk)
            published = (len(policy.manifest.checksums) + 1, policy.report, policy.horizon)
        found = (period, self.refits + 1, _DUE.pack(*due), findings, era - period)
        await self.redis.script(_FINISH, *self.revision, self.token, *found, *published)

    async def abandon(self, failures: int, pause_seconds: float) -> None:
        await self.redis.script(_ABANDON, self.revision.name, self.token, failures, pause_seconds)

    async def _stage(self, field: str | int, content: bytes) -> None:
        await self.redis.script(_STAGE, *self.revision, self.token, field, content, STAGING_EXPIRY_SECONDS)
