"""A Redis that turns the service away is quoted, but never its echo of what it was sent."""

import asyncio
import shutil
import subprocess

import pytest
from redis.exceptions import ResponseError

from storage import durability
from storage.connection import Connection
from storage.errors import StorageError
from tests.support.proxy import Proxy
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.topologies import Cluster
from tests.support.traffic import unavailable
from tests.support.waiting import free_port, wait_for


def on(url, step):
    async def run():
        redis = Connection(url, timeout_seconds=30)
        try:
            return await step(redis)
        finally:
            await redis.close()

    return asyncio.run(run())


def reason(url, step=durability.warnings):
    with pytest.raises(StorageError) as refusal:
        on(url, step)
    return refusal.value.detail


def test_a_server_in_protected_mode_says_so(tmp_path):
    binary = shutil.which("redis-server")
    if not binary or b"v=7.0." not in subprocess.check_output([binary, "--version"]):
        pytest.skip("needs Redis 7.0, the last to take 127.0.0.2 for another machine")
    server = RedisServer(tmp_path, "--protected-mode", "yes")
    server.command[0] = binary
    with server, Proxy(server.port, source="127.0.0.2") as proxy:
        for url in (
            proxy.url,
            proxy.url.replace("://", "://:s3cret@"),
            proxy.url.replace(":", "+cluster:", 1),
        ):
            assert "DENIED Redis is running in protected mode" in reason(url)


def test_the_log_and_readiness_and_each_call_give_the_servers_reason(tmp_path):
    with RedisServer(tmp_path / "redis") as redis, Service(tmp_path / "service", redis.url) as service:
        assert service.http.get("/readyz").is_success
        redis.client.config_set("maxclients", 1)
        redis.client.client_kill_filter(_type="normal")
        for path in ("/readyz", "/v1/allocators/any") * 5:
            assert "max number of clients reached" in unavailable(service.http.get(path))
        assert sum("max number of clients" in line["message"] for line in service.logs()) in (1, 2, 3)
        redis.client.config_set("maxclients", 100)
        wait_for(lambda: service.http.get("/readyz").is_success)


def test_a_port_that_nobody_listens_on_is_told_from_a_server_that_refuses():
    assert reason(f"redis://127.0.0.1:{free_port()}") == "Redis cannot be reached (Connection refused)"


def test_a_reason_leaves_out_the_password_and_the_arguments_that_the_server_repeats(tmp_path):
    async def in_a_pipeline(client):
        await client.pipeline(transaction=False).execute_command("NOSUCH", "s3cret").execute()

    with RedisServer(tmp_path, "--rename-command", "AUTH", "") as redis:
        assert reason(redis.url.replace("://", "://:it's-s3cret@")).endswith("(ERR unknown command 'AUTH')")
        for step in (lambda it: it.command("NOSUCH", "s3cret"), lambda it: it.run(in_a_pipeline)):
            assert reason(redis.url, step).endswith("(ERR unknown command 'NOSUCH')")
        assert "s3cret" not in reason(redis.url, lambda it: it.command("CLIENT", "s3cret"))


def test_a_password_that_a_server_repeats_without_quotes_is_left_out_too():
    echo = ResponseError("DENIED no user has the password s3cret-w...", status_code="DENIED")
    assert Connection("redis://:s3cret-words@127.0.0.1").translated(echo).detail.endswith("(DENIED)")


def test_every_shard_is_checked_by_scripts_that_name_a_key(tmp_path):
    with Cluster(tmp_path) as cluster:
        for node in cluster.nodes:
            node.client.config_set("slowlog-log-slower-than", 0)
        assert on(cluster.url, durability.warnings) == []
        for node in cluster.nodes:
            logged = node.client.execute_command("SLOWLOG", "GET", 100)
            key_counts = [words[2] for _, _, _, words, *_ in logged if words[0] == b"EVAL"]
            assert key_counts == [b"1", b"1"]
