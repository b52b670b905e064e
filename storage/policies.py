"""Policies in Redis: uploaded beside the live one, put live in one step, and read in parts."""

import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple, Self

import msgspec
from numpy.typing import NDArray

from storage import codec, steps
from storage.connection import Connection
from storage.errors import Refused, Stale, StorageError
from storage.keys import keys_of

STAGING_EXPIRY_SECONDS = 15
_CHUNKS_PER_READ = 4


class Ticket(NamedTuple):
    """One training's right to publish. Of two at once, the one with the higher number wins."""

    name: str
    uid: bytes
    policy_id: bytes
    number: bytes


async def take_ticket(redis: Connection, name: str, uid: bytes, policy_id: bytes) -> Ticket:
    return Ticket(name, uid, policy_id, await steps.take_ticket(redis, name, uid=uid))


class Publication(NamedTuple):
    manifest: codec.Manifest
    last_sample_time: float | None = None  # a clock that no request has set yet starts here


def fields_of(manifest: codec.Manifest, file: IO[bytes]) -> Iterator[tuple[str, bytes]]:
    yield "manifest", msgspec.json.encode(manifest)
    for index, chunk in enumerate(codec.chunks(file)):
        yield str(index), chunk


async def publish(
    redis: Connection, ticket: Ticket, policy: Publication, file: IO[bytes], report: Callable[[], bytes]
) -> int:
    """Returns the policy's version. The report is asked for last, so that its time covers the upload."""
    name, uid, policy_id, number = ticket
    try:
        for field, content in fields_of(policy.manifest, file):
            await steps.stage_policy(
                redis,
                name,
                uid=uid,
                policy_id=policy_id,
                ticket=number,
                field=field,
                content=content,
                expiry_seconds=STAGING_EXPIRY_SECONDS,
            )
        version = await steps.publish_policy(
            redis,
            name,
            uid=uid,
            policy_id=policy_id,
            ticket=number,
            fields=len(policy.manifest.checksums) + 1,
            report=report(),
            last_sample_time=policy.last_sample_time or None,
        )
        return int(version)
    except BaseException:
        with suppress(StorageError, Refused):  # the staging key expires by itself
            await steps.discard_policy(redis, name, policy_id=policy_id)
        raise


class Place(NamedTuple):
    """Where a policy lies. A refit's has a key of its own, so that the user's samples stay."""

    name: str
    policy_id: bytes
    is_refit: bool


class StoredPolicy:
    """Every read raises `Stale` once another policy has gone live."""

    def __init__(self, redis: Connection, place: Place, manifest: codec.Manifest) -> None:
        self._redis = redis
        self._place = place
        self.manifest = manifest
        self._last_read: dict[str, tuple[int, bytearray]] = {}

    @classmethod
    async def open(cls, redis: Connection, place: Place) -> Self:
        (manifest,) = await _fields(redis, place, "manifest")
        return cls(redis, place, codec.read_manifest(manifest))

    async def arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        """The arrays whose names start with the prefix, which lie side by side, named without it."""
        wanted = {name: placed for name, placed in self.manifest.arrays.items() if name.startswith(prefix)}
        spans = [placed.span() for placed in wanted.values()]
        offset, stored = await self._covering(min(spans)[0], max(spans)[1])
        return {
            name.removeprefix(prefix): placed.decode(stored[start - offset : end - offset]).reshape(
                placed.shape
            )
            for (name, placed), (start, end) in zip(wanted.items(), spans, strict=True)
        }

    async def items(self, name: str, first: int, last: int) -> NDArray[Any]:
        """A slice of a one-dimensional array."""
        placed = self.manifest.arrays[name]
        start, end = placed.span(int(first), int(last))
        offset, stored = self._last_read.get(name, (0, bytearray()))
        if start < offset or end > offset + len(stored):
            offset, stored = self._last_read[name] = await self._covering(start, end)
        return placed.decode(stored[start - offset : end - offset])

    async def download(self, file: IO[bytes]) -> None:
        async for chunk in self._chunks(range(len(self.manifest.checksums))):
            file.write(chunk)
        file.flush()

    async def _covering(self, start: int, end: int) -> tuple[int, bytearray]:
        size = self.manifest.chunk_bytes
        stored = bytearray()
        async for chunk in self._chunks(range(start // size, -(-end // size))):
            stored += chunk
        return start // size * size, stored

    async def _chunks(self, indices: range) -> AsyncIterator[bytes]:
        for first in range(0, len(indices), _CHUNKS_PER_READ):
            some = indices[first : first + _CHUNKS_PER_READ]
            chunks = await _fields(self._redis, self._place, *some)
            for index, chunk in zip(some, chunks, strict=True):
                if zlib.crc32(chunk) != self.manifest.checksums[index]:
                    raise Refused("policy_damaged")
                yield chunk


async def _fields(redis: Connection, place: Place, *fields: str | int) -> list[bytes]:
    keys = keys_of(place.name)
    key, id_field = (keys.refit, "refit_id") if place.is_refit else (keys.policy, "policy_id")
    stored_id, *values = await redis.command("HMGET", key, "id", *fields)
    if stored_id == place.policy_id and None not in values:
        return list(values)
    if await redis.command("HGET", keys.meta, id_field) != place.policy_id:
        raise Stale("stale")
    raise Refused("policy_damaged")
