"""Real replicas, Sentinels and clusters on loopback, with or without TLS and passwords."""

import shutil
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from urllib.parse import quote, urlencode

import pytest
import redis
import trustme
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from tests.support.redis_server import RedisServer, binary
from tests.support.waiting import free_port, wait_for

PRIMARY_NAME = "ledger"
_QUICK_SYNC = ("--repl-diskless-sync-delay", 0)


class Open:
    """No TLS and no password."""

    scheme, login = "redis", ""

    def server(self, folder, *flags):
        return RedisServer(folder, *_QUICK_SYNC, *flags)

    def sentinel_lines(self):
        return []

    def url(self, topology, place, **options):
        return f"{self.scheme}{topology}://{self.login}{place}?{urlencode(options)}"


class Guarded(Open):
    """TLS in both directions, and a password that a URL has to escape."""

    password = "s3cret/p@ss:#?%,word"
    scheme, login = "rediss", f":{quote(password, safe='')}@"

    def __init__(self, folder):
        self._binary = _binary_with_tls() or pytest.skip("no redis-server or valkey-server here has TLS")
        self.files = {name: str(Path(folder) / f"{name}.pem") for name in ("ssl_ca_certs", "ssl_certfile")}
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.files["ssl_ca_certs"])
        issued = authority.issue_cert("127.0.0.1")
        issued.private_key_and_cert_chain_pem.write_to_path(self.files["ssl_certfile"])

    def server(self, folder, *flags):
        server = RedisServer(folder, *_QUICK_SYNC, *flags, ssl=True, password=self.password, **self.files)
        own, trusted = self.files["ssl_certfile"], self.files["ssl_ca_certs"]
        server.command[0] = self._binary
        server.command += ["--port", "0", "--tls-port", str(server.port), "--tls-ca-cert-file", trusted]
        server.command += ["--tls-cert-file", own, "--tls-key-file", own]
        server.command += ["--tls-replication", "yes", "--tls-cluster", "yes"]
        server.command += ["--requirepass", self.password, "--masterauth", self.password]
        return server

    def sentinel_lines(self):
        return [f'sentinel auth-pass {PRIMARY_NAME} "{self.password}"']

    def url(self, topology, place, **options):
        if topology == "+sentinel":
            options["sentinel_password"] = self.password
        return super().url(topology, place, **self.files, **options)


@cache
def _binary_with_tls():
    for found in filter(None, (binary(), shutil.which("redis-server"), shutil.which("valkey-server"))):
        with tempfile.TemporaryDirectory() as folder:
            # With no certificate it stops either way, and only a server that has TLS asks for one.
            command = [found, "--bind", "127.0.0.1", "--port", "0", "--tls-port", str(free_port())]
            if (
                b"tls-cert-file"
                in subprocess.run(command, cwd=folder, capture_output=True, timeout=60).stdout
            ):
                return found
    return None


def address(server):
    return f"127.0.0.1:{server.port}"


def wait_until_copied(primary):
    """A replica that has only just connected does not count for WAIT yet."""

    def is_copied():
        with primary.client.pipeline(transaction=False) as pipeline:
            return pipeline.publish("probe", "").wait(1, 100).execute()[1]

    wait_for(is_copied)


class Watched(ExitStack):
    """A primary, its replica and one Sentinel, which fails over only when the test lets it."""

    def __init__(self, folder, guard=None):
        super().__init__()
        self._folder, self._guard = Path(folder), guard or Open()

    def __enter__(self):
        with ExitStack() as started:
            server = self._guard.server
            self.primary = started.enter_context(server(self._folder / "a"))
            following = ("--replicaof", "127.0.0.1", self.primary.port)
            self.replica = started.enter_context(server(self._folder / "b", *following))
            wait_for(lambda: self.replica.client.info("replication")["master_link_status"] == "up")
            self.sentinel = server(self._folder / "sentinel")
            lines = [f"sentinel monitor {PRIMARY_NAME} 127.0.0.1 {self.primary.port} 1"]
            (self.sentinel.folder / "sentinel.conf").write_text(
                "\n".join(lines + self._guard.sentinel_lines())
            )
            self.sentinel.command[1:1] = ["sentinel.conf", "--sentinel"]
            started.enter_context(self.sentinel)
            wait_for(self._sentinel_knows_the_replica)
            self.url = self._guard.url("+sentinel", f"{address(self.sentinel)}/{PRIMARY_NAME}")
            self.push(started.pop_all())
        return self

    def wait_for_promotion(self):
        """Once the primary has stopped answering."""
        self.sentinel.client.sentinel_set(PRIMARY_NAME, "down-after-milliseconds", 1200)
        named = self.sentinel.client.sentinel_master
        wait_for(lambda: named(PRIMARY_NAME, return_responses=True)["port"] == self.replica.port)

    def _sentinel_knows_the_replica(self):
        replicas = self.sentinel.client.execute_command("SENTINEL SLAVES", PRIMARY_NAME)
        return any(replica["master-link-status"] == "ok" for replica in replicas)


class Cluster(ExitStack):
    """Three primaries. Nodes are slow to give up on each other, so only a test causes a failover."""

    def __init__(self, folder, guard=None, shards=3):
        super().__init__()
        self._folder, self._guard = Path(folder), guard or Open()
        self._bus_ports, self._shards = {}, shards

    def __enter__(self):
        with ExitStack() as started:
            self.nodes = [started.enter_context(self._node()) for _ in range(self._shards)]
            for index, node in enumerate(self.nodes):
                first, after = (
                    REDIS_CLUSTER_HASH_SLOTS * part // self._shards for part in (index, index + 1)
                )
                _cluster(node, "ADDSLOTSRANGE", first, after - 1)
                _cluster(node, "SET-CONFIG-EPOCH", index + 1)
            for index, node in enumerate(self.nodes):
                self._introduce(node, self.nodes[:index])
            self.wait_until_whole()
            self.url = self._guard.url("+cluster", ",".join(map(address, self.nodes)))
            self.push(started.pop_all())
        return self

    def wait_until_whole(self):
        wait_for(lambda: all(b"cluster_state:ok" in _cluster(node, "INFO") for node in self.nodes))

    def owner(self, name):
        slot, ranges = _slot(name), _cluster(self.nodes[0], "SLOTS")
        (port,) = [owner[1] for first, last, owner, *_ in ranges if first <= slot <= last]
        return next(node for node in self._bus_ports if node.port == port)

    def name_on(self, node, prefix):
        return next(name for number in range(100) if self.owner(name := f"{prefix}-{number}") is node)

    def add_replica(self, primary):
        replica = self.enter_context(self._node())
        self._introduce(replica, self.nodes)
        wait_for(lambda: all(_id(node) in _cluster(replica, "NODES") for node in self.nodes))
        self.follow(replica, primary)
        wait_for(lambda: all(_id(replica) in _cluster(node, "NODES") for node in self.nodes))
        return replica

    def follow(self, node, primary):
        """A replaced primary does not always do so by itself, and refuses until it has given up its slots."""

        def agrees():
            with suppress(redis.ResponseError):
                return _cluster(node, "REPLICATE", _id(primary))

        wait_for(agrees)
        wait_until_copied(primary)

    def promote(self, replica, in_place_of):
        _cluster(replica, "FAILOVER", "TAKEOVER")
        self.nodes[self.nodes.index(in_place_of)] = replica

    def move_slot(self, name, target, after_each_key=lambda: None):
        """As `redis-cli --cluster reshard` does, but a key at a time."""
        slot, source = _slot(name), self.owner(name)
        _cluster(target, "SETSLOT", slot, "IMPORTING", _id(source))
        _cluster(source, "SETSLOT", slot, "MIGRATING", _id(target))
        while keys := _cluster(source, "GETKEYSINSLOT", slot, 1):
            source.client.migrate("127.0.0.1", target.port, keys, 0, 30_000)
            after_each_key()
        for node in dict.fromkeys([target, source, *self.nodes]):
            _cluster(node, "SETSLOT", slot, "NODE", _id(target))

    def _node(self):
        flags = ["--cluster-enabled", "yes", "--cluster-port", bus_port := free_port()]
        flags += ["--cluster-node-timeout", 120_000, "--cluster-allow-replica-migration", "no"]
        node = self._guard.server(self._folder / f"node-{len(self._bus_ports)}", *flags)
        self._bus_ports[node] = bus_port
        return node

    def _introduce(self, node, others):
        for other in others:
            _cluster(node, "MEET", "127.0.0.1", other.port, self._bus_ports[other])


def _cluster(node, *words):
    return node.client.execute_command("CLUSTER", *words)


def _id(node):
    return _cluster(node, "MYID")


def _slot(name):
    return key_slot(name.encode())
