"""Every call to Redis: bounded in time, retried, and with the driver's errors translated."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import hiredis
from redis import exceptions
from redis.asyncio import Redis, RedisCluster
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.sentinel import SentinelConnectionPool

from storage.clients import Client, RedisAddress
from storage.errors import StorageError
from storage.keys import Keys, keys_of
from storage.reasons import DRIVER_ERRORS, MOVING, translated
from storage.scripts import Script

Result = TypeVar("Result")
Argument = bytes | str | int | float

CONNECTIONS = 64
RETRY_PAUSES_SECONDS = (0.0, 0.05)

_SENTINEL_POLL_SECONDS = 0.25
_CLOSING_SECONDS = 0.1  # closing TLS waits for the other end, which may be frozen
_GREETING_SECONDS = 0.25
_WORTH_RETRYING = ("unreachable", "timeout", "read_only", "moving")


class Connection:
    """Every script is idempotent, so an attempt whose reply was lost can be sent again."""

    def __init__(
        self,
        url: str,
        timeout_seconds: float = 4.0,
        wait_replicas: int = 0,
        on_error: Callable[[StorageError], None] = lambda error: None,
    ) -> None:
        self.timeout_seconds = timeout_seconds
        self._address = RedisAddress(url)
        self.wait_replicas = wait_replicas
        self._on_error = on_error
        self._client: Client | None = None
        self._following: asyncio.Task[None] | None = None
        self._spare: AbstractConnection | None = None
        self._connecting = asyncio.Lock()
        self._slots = asyncio.Semaphore(CONNECTIONS)

    async def script(
        self, script: Script, name: str, *arguments: Argument, resend_within_seconds: float | None = None
    ) -> Any:
        keys = keys_of(name)
        send = self._send_and_wait if script.must_last and self.wait_replicas else self._send

        async def attempt(client: Client) -> Any:
            try:
                return await send(client, keys, ("EVALSHA", script.sha, len(keys), *keys, *arguments))
            except exceptions.NoScriptError:
                return await send(client, keys, ("EVAL", script.source, len(keys), *keys, *arguments))

        return await self.run(attempt, resend_within_seconds)

    async def command(self, *words: Argument) -> Any:
        return await self.run(lambda client: client.execute_command(*words))  # type: ignore[no-untyped-call,unused-ignore]

    async def run(
        self, attempt: Callable[[Client], Awaitable[Result]], resend_within_seconds: float | None = None
    ) -> Result:
        """Gives up within `timeout_seconds`. No one attempt may take more than half of that."""
        clock = asyncio.get_running_loop().time
        started = clock()
        deadline = started + self.timeout_seconds
        last_resend = min(deadline, started + (resend_within_seconds or self.timeout_seconds))
        pauses = iter(RETRY_PAUSES_SECONDS)
        error = None
        while True:
            try:
                async with asyncio.timeout_at(min(deadline, clock() + self.timeout_seconds / 2)), self._slots:
                    return await attempt(self._client or await self._connect())
            except (StorageError, *DRIVER_ERRORS) as cause:
                latest = self.translated(cause)
            self._on_error(latest)
            # What Redis said tells more than a dropped connection, which the next lines may have caused.
            error = error if error and latest.kind == "unreachable" else latest
            if latest.kind in ("read_only", "timeout") and isinstance(self._client, Redis):
                # After a failover every idle connection still leads to the old primary.
                await _briefly(self._client.connection_pool.disconnect(inuse_connections=False))
            pause = next(pauses, None)
            if error.kind not in _WORTH_RETRYING or pause is None or clock() + pause >= last_resend:
                raise await self._explained(error, min(_GREETING_SECONDS, deadline - clock()))
            await asyncio.sleep(pause)

    def translated(self, cause: Exception) -> StorageError:
        return translated(cause, self._address.passwords)

    async def close(self) -> None:
        # Again and again, because a cancellation that meets one of redis-py's timeouts can be lost.
        while self._following and self._following.cancel():
            await asyncio.wait([self._following], timeout=_CLOSING_SECONDS)
        if self._client:
            await _briefly(self._client.aclose())
        if pool := self._sentinel_pool():
            await _briefly(pool.sentinel_manager.aclose())

    async def _explained(self, error: StorageError, within_seconds: float) -> StorageError:
        """A server that turns a connection away says why and hangs up, and redis-py sees only the latter."""
        if error.kind != "unreachable" or within_seconds <= 0:
            return error
        primary = getattr(self._sentinel_pool(), "master_address", None)
        greeting = await self._address.greeting(within_seconds, primary)
        return self.translated(greeting) if greeting else error

    async def _connect(self) -> Client:
        async with self._connecting:
            if not self._client:
                self._client = await self._address.connect(self.timeout_seconds / 2)
                if pool := self._sentinel_pool():
                    self._following = asyncio.create_task(_follow_primary(pool))
            return self._client

    def _sentinel_pool(self) -> SentinelConnectionPool | None:
        pool = getattr(self._client, "connection_pool", None)
        return pool if isinstance(pool, SentinelConnectionPool) else None

    async def _send(self, client: Client, keys: Keys, words: tuple[Argument, ...]) -> Any:
        """`execute_command` and the pool cost more than a decision does, so this goes round both."""
        if isinstance(client, RedisCluster):
            return await client.execute_command(*words)
        pool = client.connection_pool
        connection = self._spare
        self._spare = None
        connection = connection or await pool.get_connection()  # type: ignore[no-untyped-call,unused-ignore]
        try:
            await connection.send_packed_command(hiredis.pack_command(cast(Any, words)), check_health=False)
            reply = await connection.read_response()
            # Behind Sentinel the pool must keep them all, to close them when the primary changes.
            if not self._spare and not self._following:
                self._spare = connection
                connection = None
            return reply
        finally:
            if connection:
                await pool.release(connection)

    async def _send_and_wait(self, client: Client, keys: Keys, words: tuple[Argument, ...]) -> Any:
        """WAIT counts only what its own connection wrote, so both commands go in one pipeline."""
        wait = ("WAIT", self.wait_replicas, max(1, int(self.timeout_seconds * 200)))
        if isinstance(client, RedisCluster):
            reply, replicas = await _pipeline_on_owner(client, keys, words, wait)
        else:
            pipeline = client.pipeline(transaction=False)
            pipeline.execute_command(*words)
            pipeline.execute_command(*wait)
            reply, replicas = await pipeline.execute(raise_on_error=False)
        for result in (reply, replicas):
            if isinstance(result, Exception):
                raise result
        if replicas < self.wait_replicas:
            detail = f"{replicas} of {self.wait_replicas} replicas confirmed the write in time"
            raise StorageError("unreplicated", detail)
        return reply


async def _follow_primary(pool: SentinelConnectionPool) -> None:
    """redis-py asks only as it connects, and a replaced primary goes on taking writes that will be lost."""
    while True:
        await asyncio.sleep(_SENTINEL_POLL_SECONDS)
        with suppress(*DRIVER_ERRORS):
            await pool.get_master_address()  # type: ignore[no-untyped-call,unused-ignore]


async def _briefly(closing: Awaitable[None]) -> None:
    with suppress(*DRIVER_ERRORS):
        await asyncio.wait_for(closing, _CLOSING_SECONDS)


async def _pipeline_on_owner(cluster: RedisCluster, keys: Keys, *commands: tuple[Argument, ...]) -> list[Any]:
    await cluster.initialize()
    node = cluster.get_node_from_key(keys.meta.decode())
    pipeline = cluster.pipeline()
    for words in commands:
        pipeline.execute_command(*words, target_nodes=node)
    # A redirected script would run on another connection than its WAIT, which would then prove nothing.
    replies = await pipeline.execute(raise_on_error=False, allow_redirections=False)
    if isinstance(replies[0], MOVING):
        await cluster.exists(keys.meta)  # follows the redirection, and so corrects the client's map
    return replies
