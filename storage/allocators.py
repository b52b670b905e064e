"""An allocator's own record: create, describe, amend, list, delete, and start a period."""

import secrets
import struct
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from storage import layout, steps
from storage.clients import Client
from storage.connection import Connection
from storage.errors import Refused
from storage.keys import META_PATTERN, keys_of, name_of
from storage.ledger import Revision


class Zone(NamedTuple):
    """A time zone's rules, packed by `layout`."""

    zone_version: str
    offsets: bytes
    hour_offsets: bytes


class Times(NamedTuple):
    """What the scripts need of the spec's times."""

    clock: bytes  # packed by `layout`
    window_start: float | None
    window_seconds: float | None
    retention_seconds: float | None


class Amendment(NamedTuple):
    spec: bytes
    limits: list[int | None]
    calendars: bytes  # that its resources follow
    is_new_revision: bool  # a top-up alone is none, so no worker loads the allocator again
    learns: bool
    sets_horizon: bool
    moves: bytes  # pairs of account numbers: a member's, and the one that it had
    extras: Mapping[int, int]
    references: bytes
    most_members: int
    now: float | None
    journal_entries: int
    note: layout.Note
    nonce: bytes  # the same in every attempt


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
    zone_version: bytes | None
    offsets: bytes | None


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
    times: Times,
    zone: Zone,
    *,
    learns: bool,
    journal_entries: int = 0,
) -> tuple[bool, bytes]:
    """Whether this call created it, and the spec that stands."""
    uid = new_token()
    standing_uid, standing_spec = await steps.create(
        redis,
        name,
        uid=uid,
        spec=spec,
        limits=layout.pack_limits(limits),
        learns=learns,
        journal_entries=journal_entries or None,
        **times._asdict(),
        **zone._asdict(),
    )
    return standing_uid == uid, standing_spec


async def describe(
    redis: Connection, name: str, known: bytes
) -> tuple[Revision, int, float, Description | None]:
    """The revision, the period, the time, and a description unless the revision is the known one."""
    token, period, now, *changed = await steps.describe(redis, name, known_revision=known)
    description = Description(changed[0][0], int(changed[0][1]), *changed[0][2:]) if changed else None
    return Revision(name, token), period, struct.unpack("<d", now)[0], description


async def set_zone(redis: Connection, revision: Revision, zone: Zone) -> None:
    await steps.set_zone(redis, revision.name, revision=revision.token, **zone._asdict())


async def summarise(redis: Connection, name: str) -> Summary:
    period, version, counters, spec = await steps.summarise(redis, name)
    return Summary(period, version, layout.read_counters(counters), spec)


async def amend(redis: Connection, revision: Revision, change: Amendment) -> None:
    await steps.amend(
        redis,
        revision.name,
        revision=revision.token,
        new_revision=new_token() if change.is_new_revision else revision.token,
        spec=change.spec,
        limits=layout.pack_limits(change.limits),
        calendars=change.calendars,
        learns=change.learns,
        sets_horizon=change.sets_horizon,
        moves=change.moves,
        extras=layout.pack_uses(change.extras),
        references=change.references,
        most_members=change.most_members,
        now=change.now,
        journal_entries=change.journal_entries or None,
        nonce=change.nonce,
        **change.note._asdict(),
    )


async def next_period(redis: Connection, name: str, period: int, note: layout.Note) -> int:
    return int(await steps.next_period(redis, name, period=period, **note._asdict()))


async def tidy(redis: Connection, name: str) -> None:
    """Expires and drops all that is due, a bounded step at a time."""
    while await steps.tidy(redis, name):
        continue


async def delete(redis: Connection, name: str) -> None:
    # Asked apart, because a resent script would find nothing after having deleted it all.
    if not await redis.command("EXISTS", *keys_of(name)):
        raise Refused("unknown_allocator")
    await steps.delete(redis, name)


async def names(redis: Connection) -> list[str]:
    """By SCAN, since an index would lie in another cluster slot and could disagree with the allocators."""

    async def scan(client: Client) -> set[str]:
        return {name_of(key) async for key in client.scan_iter(META_PATTERN, count=1000)}

    return sorted(await redis.run(scan))
