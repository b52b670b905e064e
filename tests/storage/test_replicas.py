import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from storage.connection import Connection
from storage.errors import StorageError
from tests.support.allocators import Allocator, ok, option, request
from tests.support.service import Service
from tests.support.topologies import PRIMARY_NAME, Open, Watched, address, wait_until_copied
from tests.support.traffic import Load, answered, charge, seat, unavailable
from tests.support.waiting import wait_for

WAITING = ("--wait-replicas", 1, "--redis-timeout-seconds", 2)


def test_a_flushed_script_cache_and_a_promotion_charge_nothing_twice(tmp_path):
    with Watched(tmp_path) as redis, Service(tmp_path / "service", redis.url, *WAITING) as service:
        wait_until_copied(redis.primary)
        allocator = Allocator(service.http).create({"seats": 10**6}).unpriced()
        with Load(allocator) as load:
            redis.primary.client.script_flush()
            load.wait_for_more()
            redis.primary.kill()
            redis.wait_for_promotion()
            # The new primary has no replica until the old one is back.
            wait_for(lambda: "0 of 1 replicas" in unavailable(allocator.post("decide", seat("alone"))))
            redis.primary.command += ["--replicaof", "127.0.0.1", str(redis.replica.port)]
            redis.primary.start()
        charge(allocator, "alone")
        load.check_each_charged_once(others=1)
        assert ok(service.http.get("/readyz"))["warnings"] == []


def follow(url, old, new, fail_over):
    """Checks that a worker with many open connections moves from the old primary to the new one."""

    async def steps():
        redis = Connection(url, timeout_seconds=4)

        async def ports():
            replies = await asyncio.gather(
                *(redis.command("INFO") for _ in range(20)), return_exceptions=True
            )
            return {reply.kind if isinstance(reply, StorageError) else reply["tcp_port"] for reply in replies}

        try:
            assert await ports() == {old.port}
            await asyncio.to_thread(fail_over)
            async with asyncio.timeout(60):
                while await ports() != {new.port}:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        finally:
            await redis.close()

    asyncio.run(steps())


def test_a_frozen_primary_is_left_though_the_first_sentinel_is_down(tmp_path):
    with Watched(tmp_path) as redis, ExitStack() as freezing:
        with Open().server(tmp_path / "gone") as gone:
            url = redis.url.replace("://", f"://{address(gone)},")

        def fail_over():
            freezing.enter_context(redis.primary.frozen())
            redis.wait_for_promotion()

        follow(url, redis.primary, redis.replica, fail_over)


def test_a_planned_failover_is_followed_while_the_old_primary_still_takes_writes(tmp_path):
    with Watched(tmp_path) as redis:
        redis.primary.client.execute_command("ACL SETUSER", "default", "-replicaof", "-slaveof")
        fail_over = partial(redis.sentinel.client.execute_command, "SENTINEL FAILOVER", PRIMARY_NAME)
        follow(redis.url, redis.primary, redis.replica, fail_over)
        assert redis.primary.client.info("replication")["role"] == "master"


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    with (
        Open().server(folder / "primary") as primary,
        Open().server(folder / "replica", "--replicaof", "127.0.0.1", primary.port) as replica,
        Service(folder / "service", primary.url, *WAITING) as service,
    ):
        yield primary, replica, service.http


def test_no_write_is_acknowledged_without_the_replica_however_often_it_is_repeated(pair):
    primary, replica, http = pair
    wait_until_copied(primary)
    allocator, new = Allocator(http).create({"seats": 10}).unpriced(), Allocator(http)
    charge(allocator, "made")
    charge(allocator, "unwanted")
    ok(allocator.post("quotes", {"id": "buyer"}))
    asking = Allocator(http).create({"seats": 5000}, algorithm="exponential_pricing", opt_estimate=100)
    survey = ok(asking.post("surveys", {"samples": 3}))["id"]
    writes = {
        "decide": lambda: allocator.post("decide", seat("new")),
        "settle": lambda: allocator.post("settle", {"id": "made", "use": {"seats": 2}}),
        "release": lambda: allocator.post("release", {"id": "unwanted"}),
        "quote": lambda: allocator.post("quotes", {"id": "another"}),
        "purchase": lambda: allocator.post("purchases", {"id": "buyer", "use": {"seats": 1}}),
        "amend": lambda: http.patch(allocator.path, json={"resources": {"seats": 20}}),
        "period": lambda: asking.post("periods", {"period": 2}),
        "answer": lambda: asking.post(f"surveys/{survey}/answers", {"step": 0, "use": {}}),
        "create": lambda: http.put(new.path, json={"horizon": 1, "resources": {}}),
    }
    with replica.frozen(), ThreadPoolExecutor(len(writes)) as threads:
        for _ in ("first", "repeated"):
            replies = dict(zip(writes, threads.map(lambda write: write(), writes.values()), strict=True))
            assert [name for name, reply in replies.items() if reply.status_code != 503] == []
        unavailable(allocator.post("train", {"samples": [request(option())]}))

    for write in writes.values():
        answered(write, also=201)
    assert allocator.used("seats") == 4
    assert replica.dump(allocator.name) == primary.dump(allocator.name)


def test_readiness_warns_of_a_missing_replica(pair):
    primary, replica, http = pair
    with replica.down():
        wait_for(lambda: "0 of the 1 replicas" in "".join(ok(http.get("/readyz"))["warnings"]))
    wait_until_copied(primary)
    assert ok(http.get("/readyz"))["warnings"] == []
