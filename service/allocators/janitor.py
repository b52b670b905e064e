"""When Redis is full, drop what is due in every allocator. An idle one has no call that would do it."""

import asyncio
from contextlib import suppress

from storage import allocators
from storage.connection import Connection
from storage.errors import Refused, StorageError

_PAUSE_SECONDS = 1  # between rounds, since Redis may stay full


class Janitor:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis
        self._round: asyncio.Task[None] | None = None

    def notice(self, error: StorageError) -> None:
        if error.kind == "full" and (self._round is None or self._round.done()):
            self._round = asyncio.create_task(self._tidy_all())

    async def close(self) -> None:
        if self._round and self._round.cancel():
            await asyncio.wait([self._round], timeout=_PAUSE_SECONDS)

    async def _tidy_all(self) -> None:
        with suppress(StorageError):
            for name in await allocators.names(self._redis):
                with suppress(Refused):
                    await allocators.tidy(self._redis, name)
        await asyncio.sleep(_PAUSE_SECONDS)
