"""An allocator's own record: create, describe, amend, list, delete, and start a period."""

import secrets
import struct
from collections.abc import Iterable
from typing import NamedTuple

from storage import layout
from storage.clients import Client
from storage.connection import Connection
from storage.errors import Refused
from storage.keys import META_PATTERN, keys_of, name_of
from storage.ledger import Revision
from storage.scripts import Script

_CREATE = Script("create", uses_ledger=True, must_last=True)
_DESCRIBE = Script("describe", reads_only=True)
_SUMMARISE = Script("summarise", reads_only=True)
_AMEND = Script("amend", uses_ledger=True, must_last=True)
_NEXT_PERIOD = Script("next_period", must_last=True)
_SET_ZONE = Script("set_zone")
_DELETE = Script("delete", must_last=True)


class Clock(NamedTuple):
    """What the scripts need of the spec's times. The last two are packed by `layout`."""

    window_start: float | None
    window_seconds: float | None
    retention_seconds: float | None
    timing: bytes
    zone: bytes


class Amendment(NamedTuple):
    spec: bytes
    limits: list[int | None]
    calendars: bytes  # that its resources follow
    is_new_revision: bool  # a top-up alone is none, so no worker loads the allocator again
    needs_second_format: bool
    learns: bool
    sets_horizon: bool
    extras: layout.Uses
    references: bytes
    now: float | None


class Description(NamedTuple):
    uid: bytes  # tells this allocator from an earlier one of the same name
    version: int  # 0 before the first training
    spec: bytes
    policy_id: bytes | None  # of the user's own training
    report: bytes | None
    trained_version: bytes | None  # that training's version, while a refit's policy serves in its place
    trained_period: bytes | None
    refit_id: bytes | None
    refit_report: bytes | None
    learned_horizon: bytes | None
    zone: bytes | None


class Summary(NamedTuple):
    period: int
    version: int
    counters: layout.Counters
    spec: bytes


def new_token() -> bytes:
    return secrets.token_hex(12).encode()


async def create(
    redis: Connection,
    name: str,
    spec: bytes,
    limits: Iterable[int | None],
    clock: Clock,
    *,
    learns: bool,
    needs_second_format: bool,
) -> tuple[bool, bytes]:
    """Whether this call created it, and the spec that stands."""
    uid = new_token()
    times = ("" if part is None else part for part in clock)
    standing_uid, standing_spec = await redis.script(
        _CREATE, name, uid, spec, layout.pack_limits(limits), *times, int(needs_second_format), int(learns)
    )
    return standing_uid == uid, standing_spec


async def describe(
    redis: Connection, name: str, known: bytes
) -> tuple[Revision, int, float, Description | None]:
    """The revision, the period, the time, and a description unless the revision is the known one."""
    token, period, now, *changed = await redis.script(_DESCRIBE, name, known)
    description = Description(changed[0][0], int(changed[0][1]), *changed[0][2:]) if changed else None
    return Revision(name, token), period, struct.unpack("<d", now)[0], description


async def set_zone(redis: Connection, revision: Revision, zone: bytes) -> None:
    await redis.script(_SET_ZONE, *revision, zone)


async def summarise(redis: Connection, name: str) -> Summary:
    period, version, counters, spec = await redis.script(_SUMMARISE, name)
    return Summary(period, version, layout.read_counters(counters), spec)


async def amend(redis: Connection, revision: Revision, change: Amendment) -> None:
    await redis.script(
        _AMEND,
        *revision,
        new_token() if change.is_new_revision else revision.token,
        change.spec,
        layout.pack_limits(change.limits),
        *map(int, (change.learns, change.sets_horizon, change.needs_second_format)),
        change.calendars,
        layout.pack_uses(change.extras),
        change.references,
        "" if change.now is None else change.now,
    )


async def next_period(redis: Connection, name: str, period: int) -> int:
    return int(await redis.script(_NEXT_PERIOD, name, period))


async def delete(redis: Connection, name: str) -> None:
    # Asked apart, because a resent script would find nothing after having deleted it all.
    if not await redis.command("EXISTS", *keys_of(name)):
        raise Refused("unknown_allocator")
    await redis.script(_DELETE, name)


async def names(redis: Connection) -> list[str]:
    """By SCAN, since an index would lie in another cluster slot and could disagree with the allocators."""

    async def scan(client: Client) -> set[str]:
        return {name_of(key) async for key in client.scan_iter(META_PATTERN, count=1000)}

    return sorted(await redis.run(scan))
