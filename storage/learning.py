"""A learning allocator's kept requests, and the lease under which one worker at a time refits it."""

import struct
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

from storage import codec, steps
from storage.connection import Connection
from storage.keys import keys_of
from storage.ledger import Revision
from storage.policies import STAGING_EXPIRY_SECONDS, fields_of

# Before each body that a commit may keep: the request's index in the commit, its draw, and the body's length.
CANDIDATE = struct.Struct("<IdI")
_PULSE, _DUE = struct.Struct("<10d"), struct.Struct("<4d")
_PAGE_MEMBERS = 1_000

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
    reply: Any = b""
    while isinstance(reply, bytes):  # each such script has got through some expired holds
        reply = await steps.read_learning(redis, revision.name, revision=revision.token)
    pulse, kept, kept_bytes, lease, refits, failures, findings, *since = reply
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
        name, revision = self.revision
        await steps.claim_refit(
            self.redis,
            name,
            revision=revision,
            lease=self.token,
            refits_seen=self.refits,
            lease_seconds=seconds,
        )

    async def finish(
        self, period: int, era: int, due: Bounds, findings: bytes, policy: NewPolicy | None
    ) -> None:
        for field, content in fields_of(policy.manifest, policy.file) if policy else ():
            await steps.stage_refit(
                self.redis,
                self.revision.name,
                revision=self.revision.token,
                lease=self.token,
                field=field,
                content=content,
                expiry_seconds=STAGING_EXPIRY_SECONDS,
            )
        await steps.finish_refit(
            self.redis,
            self.revision.name,
            revision=self.revision.token,
            lease=self.token,
            period=period,
            refits=self.refits + 1,
            due=_DUE.pack(*due),
            findings=findings,
            eras=era - period,
            fields=len(policy.manifest.checksums) + 1 if policy else None,
            report=policy.report if policy else b"",
            horizon=policy.horizon if policy else 0,
        )

    async def abandon(self, failures: int, pause_seconds: float) -> None:
        await steps.abandon_refit(
            self.redis, self.revision.name, lease=self.token, failures=failures, pause_seconds=pause_seconds
        )
