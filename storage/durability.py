"""Whether Redis answers, and whether it is set up to keep what it acknowledges."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from redis.asyncio import RedisCluster
from redis.exceptions import ClusterDownError, NoPermissionError, ResponseError

from storage import permissions
from storage.clients import Client
from storage.connection import DRIVER_ERRORS, Connection, translated
from storage.errors import StorageError

_POLL_SECONDS = 1
_UNKNOWN = "Redis does not show {}, so check it with whoever runs it: the ledger needs {}."
# Writes nothing, but its first line says that it might. So Redis refuses it whenever it would a charge.
_WOULD_WRITE = "#!lua\nreturn 1"


async def warnings(redis: Connection) -> list[str]:
    """Raises StorageError if Redis does not answer. In a cluster, one primary that serves is enough."""
    return await redis.run(partial(_warnings, wait_replicas=redis.wait_replicas))


async def first_warnings(redis: Connection, on_outage: Callable[[str], None]) -> list[str]:
    """Waits for a Redis that starts after the service, and tells of each new reason for the wait."""
    told = None
    while True:
        try:
            return await warnings(redis)
        except StorageError as error:
            if told != (told := error.detail):
                on_outage(f"{told}; calls get 503 until it answers.")
        await asyncio.sleep(_POLL_SECONDS)


async def _warnings(client: Client, wait_replicas: int) -> list[str]:
    if not isinstance(client, RedisCluster):
        return await _of_server(client, wait_replicas)
    await client.initialize()
    primaries = client.get_primaries()
    replies = await asyncio.gather(
        *(_of_server(client, wait_replicas, target_nodes=node) for node in primaries), return_exceptions=True
    )
    failures = [reply for reply in replies if isinstance(reply, BaseException)]
    for failure in failures:
        if len(failures) == len(primaries) or not isinstance(failure, DRIVER_ERRORS):
            raise failure
    found = [warning for reply in replies if isinstance(reply, list) for warning in reply]
    if failures:
        found.append(f"Redis is down on {len(failures)} of {len(primaries)} shards; their calls get 503.")
    return list(dict.fromkeys(found))


async def _of_server(client: Any, wait_replicas: int, **target: Any) -> list[str]:
    with suppress(NoPermissionError):
        await client.ping(**target)
    if target and (await _if_allowed(client, "CLUSTER INFO", **target)).get("cluster_state") == "fail":
        raise ClusterDownError("the cluster is down")
    info = await _if_allowed(client, "INFO", **target)
    config = await _if_allowed(client, "CONFIG GET", "*appendfsync*", **target)
    found = _about_memory(info) + _about_persistence(info, config)
    if (replicas := info.get("connected_slaves", wait_replicas)) < wait_replicas:
        found.append(f"Redis has {replicas} of the {wait_replicas} replicas to wait for; writes get 503.")
    if int(str(info.get("redis_version", 7)).partition(".")[0]) < 7:
        return [*found, "Redis is older than version 7, which the service needs; upgrade it."]
    if denied := await permissions.denied(client, bool(wait_replicas), **target):
        advice = "calls that need one get 503 until its ACL allows it on the keys allotment:*"
        return [*found, f"Redis denies this user the commands {', '.join(denied)}; {advice}."]
    try:
        await client.execute_command("EVAL", _WOULD_WRITE, 0, **target)
    except ResponseError as refusal:
        found.append(f"{translated(refusal).detail}; writes get 503.")
    return found


async def _if_allowed(client: Any, *words: str, **target: Any) -> dict[str, Any]:
    try:
        return dict(await client.execute_command(*words, **target))
    except ResponseError:
        return {}


def _about_memory(info: dict[str, Any]) -> list[str]:
    found = []
    policy, memory = info.get("maxmemory_policy"), info.get("maxmemory")
    if policy is None:
        found.append(_UNKNOWN.format("its eviction policy", "maxmemory-policy noeviction"))
    elif policy != "noeviction":
        found.append(f"Redis may evict keys (maxmemory-policy {policy}); set maxmemory-policy noeviction.")
    if memory and info.get("used_memory", 0) > 0.9 * memory:
        found.append("Redis has used over 90% of maxmemory; decisions are refused once it is full.")
    return found


def _about_persistence(info: dict[str, Any], config: dict[str, Any]) -> list[str]:
    appendfsync = config.get("appendfsync")
    if info.get("aof_enabled") == 0:
        return ["Redis may lose every charge since its last snapshot; set appendonly yes."]
    if appendfsync is None or "aof_enabled" not in info:
        return [_UNKNOWN.format("how it persists", "appendonly yes and appendfsync always")]
    if appendfsync != "always":
        return [f"Redis may lose recent charges (appendfsync {appendfsync}); set appendfsync always."]
    if config.get("no-appendfsync-on-rewrite") == "yes":
        return ["Redis may lose charges while it saves in the background; set no-appendfsync-on-rewrite no."]
    return []
