"""From a URL to a redis-py client for one server, Sentinel or a cluster."""

import asyncio
import os
import re
from typing import Any
from urllib.parse import parse_qs, urlsplit

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import Connection, SSLConnection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError

from storage.reasons import DRIVER_ERRORS, is_reply

Client = Redis | RedisCluster

SCHEMES = ("redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel", "redis+cluster", "rediss+cluster")
_SENTINEL_PORT, _REDIS_PORT = 26379, 6379
# Other options of redis-py would undo the timeouts, or change the shape of replies.
_OPTIONS = ("db", "username", "password", "client_name")
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")
_TO_CONNECT = ("host", "port", "path", "ssl_")
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_TLS_OPTIONS = (*_TLS_FILES, "ssl_cert_reqs", "ssl_check_hostname")


class RedisAddress:
    """Raises ValueError, which never repeats any part of the URL: that part may be a password."""

    def __init__(self, url: str) -> None:
        scheme, _, rest = url.partition("://")
        if scheme not in SCHEMES:
            raise ValueError(f"must start with one of {', '.join(scheme + '://' for scheme in SCHEMES)}")
        self._transport, _, self._topology = scheme.partition("+")
        place, _, query = rest.partition("?")
        try:
            self._parse(place, query)
        except ValueError:
            raise ValueError(
                "has a host, port or database that cannot be read; percent-encode passwords"
            ) from None
        self._check_options(query)
        if self._topology == "sentinel" and not self._primary:
            raise ValueError("must name the primary, as in redis+sentinel://host:26379/mymaster")
        if self._topology == "cluster" and self._options.get("db"):
            raise ValueError("must name no database, since a cluster is used through database 0")

    def _parse(self, place: str, query: str) -> None:
        authority, _, path = place.partition("/")
        login, at, hosts = authority.rpartition("@")
        self._hosts: list[tuple[str, int]] = []
        self._primary, port = "", _REDIS_PORT
        if self._topology == "sentinel":
            port, (self._primary, _, path) = _SENTINEL_PORT, path.partition("/")
        if self._topology:
            seeds = [urlsplit(f"//{host}") for host in hosts.split(",")]
            self._hosts = [(seed.hostname or "localhost", seed.port or port) for seed in seeds]
            hosts = "localhost"
        # redis-py would read these as another host or database, in silence.
        is_cut_short = "#" in place + query or "@" in self._primary
        if is_cut_short or (self._transport != "unix" and not re.fullmatch(r"[0-9]*/?", path)):
            raise ValueError
        self._url = f"{self._transport}://{login}{at}{hosts}/{path}?{query}"
        self._options: dict[str, Any] = dict(parse_url(self._url))

    def _check_options(self, query: str) -> None:
        known = [*_OPTIONS, *(_SENTINEL_OPTIONS if self._topology == "sentinel" else ())]
        known += _TLS_OPTIONS if self._transport == "rediss" else ()
        if not set(parse_qs(query, keep_blank_values=True)) <= set(known):
            raise ValueError(f"has an option other than {', '.join(known)}; percent-encode passwords")
        for name in _TLS_FILES:
            if name in self._options and not os.access(self._options[name], os.R_OK):
                raise ValueError(f"has an {name} file that cannot be read")
        if self._options.get("ssl_cert_reqs", "none") not in ("none", "optional", "required"):
            raise ValueError("must have none, optional or required as ssl_cert_reqs")

    @property
    def passwords(self) -> list[str]:
        return [value for name, value in self._options.items() if name.endswith("password")]

    async def greeting(self, within_seconds: float, primary: tuple[str, int] | None) -> Exception | None:
        """The error that one of the servers sends unasked to a new connection, as in protected mode."""
        options = {name: value for name, value in self._options.items() if name.startswith(_TO_CONNECT)}
        kind = self._options.get("connection_class", Connection)
        hosts = [*self._hosts, *filter(None, [primary])]

        async def listen(place: dict[str, Any]) -> Exception | None:
            connection = kind(**options | place, protocol=2, driver_info=None, retry=Retry(NoBackoff(), 0))
            try:
                async with asyncio.timeout(within_seconds):
                    await connection.connect()
                    await connection.read_response()
            except DRIVER_ERRORS as error:
                return error if is_reply(error) else None
            finally:
                await connection.disconnect(nowait=True)
            return None

        places = [{"host": host, "port": port} for host, port in hosts] or [{}]
        return next(filter(None, await asyncio.gather(*map(listen, places))), None)

    async def connect(self, timeout_seconds: float) -> Client:
        # `Connection.run` retries and times each attempt, which is cheaper than a timer on each send.
        common: dict[str, Any] = {
            "socket_connect_timeout": timeout_seconds,
            "socket_timeout": None,
            "retry": Retry(NoBackoff(), 0),
            "protocol": 2,
            # redis-py would offer its version, and pass over any refusal that it read in reply.
            "driver_info": None,
        }
        options = dict(self._options)
        host = (options.pop("host", "localhost"), options.pop("port", _REDIS_PORT))
        options["ssl"] = options.pop("connection_class", None) is SSLConnection
        if self._topology == "sentinel":
            return self._behind_sentinel(common | options, timeout_seconds)
        if not self._topology:
            single = Redis.from_url(self._url, **common)
            if self._transport == "unix" or not await _is_cluster_node(single):
                return single
            await single.aclose()
        # The cluster client looks for a new primary only after a timeout of its own.
        own_timeout = timeout_seconds / 2
        common.update(options, socket_timeout=own_timeout, socket_connect_timeout=own_timeout)
        seeds = [ClusterNode(*seed) for seed in self._hosts or [host]]
        # The seeds are kept, so that a cluster which returns at new addresses is found again by its name.
        return RedisCluster(
            startup_nodes=seeds, require_full_coverage=False, dynamic_startup_nodes=False, **common
        )

    def _behind_sentinel(self, options: dict[str, Any], timeout_seconds: float) -> Redis:
        own = {name: value for name, value in options.items() if name.startswith("ssl")}
        own.update(retry=options["retry"], protocol=options["protocol"])
        for name in ("username", "password"):
            own[name] = options.pop(f"sentinel_{name}", None)
        own["socket_timeout"] = own["socket_connect_timeout"] = timeout_seconds / (len(self._hosts) + 1)
        sentinel = Sentinel(self._hosts, sentinel_kwargs=own, **options)
        primary: Redis = sentinel.master_for(self._primary)
        return primary


async def _is_cluster_node(client: Redis) -> bool:
    try:
        return bool((await client.info("cluster")).get("cluster_enabled"))
    except BaseException as error:
        if isinstance(error, ResponseError) and error.status_code in ("ERR", "NOPERM"):
            return False  # a managed server may forbid INFO
        await client.aclose()
        raise
