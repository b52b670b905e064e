import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.history import Reader, usage
from tests.support.proxy import Proxy
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.traffic import Load, answered, charge, seat, unavailable
from tests.support.waiting import wait_for

BATCH = 50
FLAGS = ("--redis-timeout-seconds", 2, "--max-queued-requests", 4 * BATCH)


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def proxy(redis):
    with Proxy(redis.port) as running:
        yield running


@pytest.fixture(scope="module")
def http(proxy, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), proxy.url, *FLAGS) as service:
        yield service.http


@pytest.fixture
def seats(http):
    allocator = Allocator(http).create({"seats": 10**6}, journal_entries=1000).unpriced()
    charge(allocator, "before")
    return allocator


def readiness(http):
    return " ".join(answered(lambda: http.get("/readyz"))["warnings"])


def writes(allocator):
    return [
        lambda: allocator.post("decide", seat("during")),
        lambda: allocator.post("decide/batch", {"requests": [seat("during")]}),
        lambda: allocator.post("settle", {"id": "before", "use": {"seats": 1}}),
        lambda: allocator.post("quotes", {"id": "buyer"}),
        lambda: allocator.post("train", {"samples": [request(option())]}),
        lambda: allocator.http.patch(allocator.path, json={"horizon": 7}),
        lambda: allocator.http.put(f"{allocator.path}-new", json={"horizon": 1, "resources": {}}),
    ]


def at_once(calls):
    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(lambda call: call(), calls))


def check_recovery(seats):
    charge(seats, "during")
    assert charge(seats, "before")["replayed"]
    assert seats.used("seats") == 2
    journal = Reader.of(seats)
    journal.news()
    assert journal.use["seats"] == sum(span["use"]["seats"] for span in usage(seats)) == 2
    assert readiness(seats.http) == ""


@pytest.mark.parametrize("outage", ["down", "frozen"])
def test_every_call_gets_503_while_redis_does_not_answer(redis, http, seats, outage):
    reads = [
        seats.path,
        "/v1/allocators",
        f"{seats.path}/decisions/before",
        "/v1/allocators/unseen",
        "/readyz",
    ]
    calls = writes(seats) + [lambda path=path: http.get(path) for path in reads]
    calls.append(lambda: seats.post("decide/stream", content=json.dumps(seat("during"))))
    with getattr(redis, outage)():
        *replies, metrics = at_once([*calls, lambda: http.get("/metrics")])
        ok(http.get("/healthz"))
    for reply in replies:
        unavailable(reply)
    assert "allotment_storage_up 0.0" in metrics.text
    check_recovery(seats)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"maxmemory": 1}, "out of memory"), ({"min-replicas-to-write": 1}, "too few of its replicas")],
)
def test_a_redis_that_takes_no_writes_is_left_unchanged_and_can_be_read(redis, http, seats, settings, cause):
    stored = redis.dump(seats.name)
    with redis.configured(settings):
        assert all(cause in unavailable(reply) for reply in at_once(writes(seats)))
        assert cause in readiness(http)
        assert seats.used("seats") == 1
        assert ok(seats.get("decisions/before"))["option"] == "accept"
        assert [span["use"] for span in usage(seats)] == [{"seats": 1}]
        assert [event["id"] for event in Reader.of(seats).news()] == ["before"]
    assert redis.dump(seats.name) == stored
    check_recovery(seats)


def test_a_demoted_redis_is_left_once_its_address_leads_to_a_primary(redis, proxy, http, seats, tmp_path):
    redis.client.config_set("repl-diskless-sync-delay", 0)
    with RedisServer(tmp_path, "--replicaof", "127.0.0.1", redis.port) as other:
        wait_for(lambda: other.client.info("replication")["master_link_status"] == "up")
        other.client.replicaof("NO", "ONE")
        redis.client.replicaof("127.0.0.1", other.port)
        try:
            assert all("read-only" in unavailable(reply) for reply in at_once(writes(seats)))
            assert "read-only" in readiness(http)
            proxy.port = other.port
            check_recovery(seats)
        finally:
            proxy.port = redis.port
            redis.client.replicaof("NO", "ONE")


def test_deleting_an_allocator_frees_a_full_redis(redis, http, seats):
    with redis.configured({"maxmemory": 1}):
        assert http.delete(seats.path).status_code == 204
    assert redis.keys_of(seats.name) == []


def test_old_records_are_dropped_even_when_redis_is_full(redis, http, seats):
    """Otherwise the records that have filled it would keep it full for ever."""
    expiring = Allocator(http).create({"seats": 1}, retention_seconds=1).unpriced()
    charge(expiring, "before")

    def holds_the_record(allocator):
        return any(b"before" in stored for stored in redis.dump(allocator.name).values())

    with redis.configured({"maxmemory": 1}):
        for period in (2, 3):
            ok(seats.post("periods", {"period": period}))
        assert not holds_the_record(seats)
        wait_for(lambda: expiring.status() and not holds_the_record(expiring))


def test_a_policy_that_does_not_fit_leaves_the_old_one_serving_and_no_debris(redis, seats):
    draw = random.Random(1).random
    samples = [request(*(option(str(k), draw(), seats=draw()) for k in range(20))) for _ in range(4000)]
    stored, writes_before = redis.dump(seats.name), redis.client.info()["rdb_changes_since_last_save"]
    with redis.configured({"maxmemory": redis.client.info("memory")["used_memory"] + 1_200_000}):
        assert "out of memory" in unavailable(seats.post("train", {"samples": samples}))
        assert redis.client.info()["rdb_changes_since_last_save"] > writes_before  # the upload had begun
        assert redis.dump(seats.name) == stored
        assert charge(seats, "after")["policy"] == 1


def test_calls_past_the_queues_bound_are_refused_without_waiting_for_redis(redis, seats):
    batches = [{"requests": [seat(f"{call}-{k}") for k in range(BATCH)]} for call in range(12)]
    calls = [lambda batch=batch: seats.post("decide/batch", batch) for batch in batches]
    with redis.frozen():
        codes = [ok(reply, 503)["code"] for reply in at_once(calls)]
    assert set(codes) == {"overloaded", "storage_unavailable"}
    for call in calls:
        answered(call)
    assert seats.used("seats") == 1 + 12 * BATCH


def test_a_reply_that_comes_too_late_is_a_503_and_its_retry_is_not_charged_again(proxy, seats):
    proxy.reply_delay_seconds = 1.5
    try:
        assert "in time" in unavailable(seats.post("decide", seat("during")))
    finally:
        proxy.reply_delay_seconds = 0
    assert charge(seats, "during")["replayed"]
    check_recovery(seats)


def test_a_lost_key_is_an_error_and_never_fresh_budget(redis, http):
    spec = {"horizon": 100, "resources": {"seats": 1}, "seed": 1}
    allocator = Allocator(http).create(spec["resources"]).unpriced()
    charge(allocator, "all")
    keys = redis.keys_of(allocator.name)
    assert len(keys) == 26
    for key in keys:
        kept = redis.client.dump(key)
        redis.client.delete(key)
        remains = redis.dump(allocator.name)
        replies = [allocator.post("decide", seat(id)) for id in ("all", "more")]
        if key.endswith(b":policy"):
            assert ok(http.put(allocator.path, json=spec))["ledger"]["resources"]["seats"]["remaining"] == 0
        else:
            replies += [http.put(allocator.path, json=spec), http.get(allocator.path)]
            replies += [allocator.post("release", {"id": "all"}), allocator.post("periods", {"period": 2})]
            replies += [allocator.post("train"), http.patch(allocator.path, json={"horizon": 7})]
        for reply in replies:
            refused(reply, 503, "storage_damaged")
        assert redis.dump(allocator.name) == remains
        redis.client.restore(key, 0, kept)

    redis.client.delete(f"allotment:{{{allocator.name}}}:policy")
    assert charge(allocator.unpriced(), "more")["reason"] == "exhausted"
    redis.client.delete(f"allotment:{{{allocator.name}}}:meta")
    assert http.delete(allocator.path).status_code == 204
    assert redis.keys_of(allocator.name) == []


def test_every_acknowledged_charge_survives_killing_redis(redis, seats):
    with Load(seats) as load:
        for _ in range(3):
            redis.kill()
            redis.start()
            load.wait_for_more()
    load.check_each_charged_once(others=1)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"maxmemory-policy": "allkeys-lru"}, "set maxmemory-policy noeviction"),
        ({"appendfsync": "everysec"}, "set appendfsync always"),
        ({"no-appendfsync-on-rewrite": "yes"}, "set no-appendfsync-on-rewrite no"),
    ],
)
def test_readiness_warns_while_redis_may_lose_writes(redis, http, settings, advice):
    with redis.configured(settings):
        assert advice in readiness(http)
    assert readiness(http) == ""


def test_a_service_that_starts_before_its_managed_redis_warns_and_then_serves(tmp_path):
    managed = RedisServer(tmp_path / "redis", "--rename-command", "CONFIG", "")
    with Service(tmp_path / "service", managed.url) as service:
        wait_for(lambda: any("cannot be reached" in line["message"] for line in service.logs()))
        unavailable(service.http.get("/readyz"))
        with managed:
            assert "does not show how it persists" in readiness(service.http)
            wait_for(
                lambda: any("does not show how it persists" in line["message"] for line in service.logs())
            )
            Allocator(service.http).create({"seats": 1})

            managed.client.execute_command("ACL SETUSER", "default", "-info")
            assert "does not show its eviction policy" in readiness(service.http)
        managed.command += ["--appendonly", "no", "--maxmemory-policy", "volatile-lru"]
        with managed:
            assert "set appendonly yes" in readiness(service.http)
            assert "set maxmemory-policy noeviction" in readiness(service.http)


@pytest.mark.parametrize("clocked", ["retention_seconds", "window"])
def test_reads_go_on_when_a_step_of_the_clock_is_due_and_cannot_be_written(redis, http, seats, clocked):
    window = {"start": datetime.now(UTC).isoformat(), "seconds": 2}
    timed = Allocator(http).create({"seats": 5}, **{clocked: window if clocked == "window" else 2}).unpriced()
    period = charge(timed, "before")["period"]
    with redis.configured({"min-replicas-to-write": 1}):
        stored = redis.dump(timed.name)
        wait_for(lambda: timed.get("decisions/before").status_code != 200)
        refused(timed.get("decisions/before"), 404, "unknown_decision")
        status = timed.status()
        listed = {one["name"]: one for one in ok(http.get("/v1/allocators"))["allocators"]}
        assert f'allocator="{seats.name}"' in http.get("/metrics").text
        assert redis.dump(timed.name) == stored
    used = 0 if clocked == "window" else 1
    assert (status["period"] > period, status["ledger"]["resources"]["seats"]["used"]) == (not used, used)
    assert (listed[timed.name]["requests"], listed[seats.name]["requests"]) == (used, 1)
    assert charge(timed, "after")["reason"] == "chosen"
