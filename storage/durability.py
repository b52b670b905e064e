"""Whether Redis answers, and whether it is set up to keep what it acknowledges."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from redis.asyncio import RedisCluster
from redis.asyncio.cluster import ClusterNode
from redis.exceptions import ClusterDownError, NoPermissionError, ResponseError, SlotNotCoveredError

from storage import permissions
from storage.clients import Client
from storage.connection import Connection
from storage.errors import StorageError
from storage.keys import META_PATTERN
from storage.reasons import DRIVER_ERRORS

_POLL_SECONDS = 1
_KEYS_FOR_EVERY_SLOT = 200_000
_UNKNOWN = "Redis does not show {}, so check it with whoever runs it: the ledger needs {}."
# Writes nothing, but its first line says that it might. So Redis refuses it whenever it would a charge.
_WOULD_WRITE = "#!lua\nreturn 1"


async def warnings(redis: Connection) -> list[str]:
    """Raises StorageError if Redis does not answer. In a cluster, one primary that serves is enough."""
    return await redis.run(partial(_warnings, redis))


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


async def _warnings(redis: Connection, client: Client) -> list[str]:
    if not isinstance(client, RedisCluster):
        return await _of_server(redis, client, _unused_key(0))
    await client.initialize()
    primaries = client.get_primaries()
    replies = await asyncio.gather(
        *(_of_server(redis, client, _key_on(client, node), target_nodes=node) for node in primaries),
        return_exceptions=True,
    )
    failures = [reply for reply in replies if isinstance(reply, BaseException)]
    for failure in failures:
        if len(failures) == len(primaries) or not isinstance(failure, DRIVER_ERRORS):
            raise failure
    found = [warning for reply in replies if isinstance(reply, list) for warning in reply]
    if failures:
        found.append(f"Redis is down on {len(failures)} of {len(primaries)} shards; their calls get 503.")
    return list(dict.fromkeys(found))


def _unused_key(number: int) -> str:
    """No allocator's name has a space."""
    return META_PATTERN.replace("*", f"check {number}")


def _key_on(cluster: RedisCluster, node: ClusterNode) -> str:
    for key in map(_unused_key, range(_KEYS_FOR_EVERY_SLOT)):
        with suppress(SlotNotCoveredError):
            if cluster.get_node_from_key(key) == node:
                return key
    return _unused_key(0)  # the node has no slot, and will send the check on to one that has


async def _of_server(redis: Connection, client: Any, key: str, **target: Any) -> list[str]:
    """`key` is one of this server's. Some managed servers refuse a script that names none."""
    wait_replicas = redis.wait_replicas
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
    if denied := await permissions.denied(client, key, bool(wait_replicas), **target):
        advice = "calls that need one get 503 until its ACL allows it on the keys allotment:*"
        return [*found, f"Redis denies this user the commands {', '.join(denied)}; {advice}."]
    try:
        await client.execute_command("EVAL", _WOULD_WRITE, 1, key, **target)
    except ResponseError as refusal:
        found.append(f"{redis.translated(refusal).detail}; writes get 503.")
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
