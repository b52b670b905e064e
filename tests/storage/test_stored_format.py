"""What a release stored opens whole, and what a newer one stored is left alone."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from storage.keys import keys_of
from tests.chaos.rigs import Rig
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.paths import ROOT
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.stored_format import restore
from tests.support.traffic import answered, feed
from tests.support.waiting import wait_for

FIXTURES = {k: json.loads((ROOT / f"tests/fixtures/format-{k}.json").read_text()) for k in (1, 2, 3)}
VERSION_1 = FIXTURES[1]


def assert_holds(reply, expected):
    """A later release may add fields, and another machine may round differently."""
    if isinstance(expected, dict):
        for field in expected:
            assert_holds(reply[field], expected[field])
    elif isinstance(expected, list):
        for got, wanted in zip(reply, expected, strict=True):
            assert_holds(got, wanted)
    else:
        assert reply == (pytest.approx(expected, rel=1e-10) if isinstance(expected, float) else expected)


@pytest.mark.parametrize(("fixture", "name"), [(k, name) for k in FIXTURES for name in FIXTURES[k]])
def test_each_format_opens_and_answers_as_it_did(service, redis_server, fixture, name):
    allocator, stored = Allocator(service.http, name), FIXTURES[fixture][name]
    restore(redis_server.client, stored["keys"])
    for method, path, body, expected in stored["calls"]:
        assert_holds(ok(service.http.request(method, path, json=body)), expected)
    trained = ok(allocator.post("train"))
    assert trained["version"] > 1
    assert trained["samples"] == (40 if name in VERSION_1 else 42)
    assert service.http.delete(allocator.path).status_code == 204


@pytest.mark.parametrize(("fixture", "name"), [(k, name) for k in (1, 2) for name in FIXTURES[k]])
def test_an_older_format_answers_alike_once_it_has_been_migrated(service, redis_server, fixture, name):
    allocator, stored = Allocator(service.http, name), FIXTURES[fixture][name]
    restore(redis_server.client, stored["keys"])
    refused(allocator.post("release", {"id": "never made"}), 404)
    assert redis_server.client.hget(keys_of(name).meta, "format") == b"3"
    for method, path, body, expected in stored["calls"]:
        assert_holds(ok(service.http.request(method, path, json=body)), expected)
    assert service.http.delete(allocator.path).status_code == 204


MIGRATING = request(option(value=9, a=1), id="migrating", hold_seconds=3600, force=True)


@pytest.mark.parametrize("victim", ["kill_redis", "kill_worker"])
def test_a_migration_whose_reply_is_lost_completes_with_nothing_lost(tmp_path, victim):
    with Rig(tmp_path) as rig:
        allocator = Allocator(rig.service.http, "independent")
        restore(rig.redis.client, VERSION_1[allocator.name]["keys"])
        used = allocator.used("a")
        with ThreadPoolExecutor(1) as pool:
            # The script that migrates has run, and neither its worker nor its caller ever hears of that.
            dying = [rig.redis] if victim == "kill_redis" else rig.service.workers()
            rig.proxy.drop_reply_to(b"migrating", lambda: [each.kill() for each in dying])
            held = pool.submit(answered, lambda: allocator.post("decide", MIGRATING))
            rig.proxy.wait_until_sprung()
            if victim == "kill_redis":
                wait_for(lambda: rig.redis.process.poll() is not None)
                rig.redis.start()
            assert held.result()["option"] == "accept"
        assert rig.redis.client.hget(keys_of(allocator.name).meta, "format") == b"3"
        assert answered(lambda: allocator.get("resources/a"))["used"] == pytest.approx(used + 1, abs=1e-10)


def test_a_migration_that_a_crash_cuts_off_on_the_disk_never_happened(tmp_path):
    with RedisServer(tmp_path / "redis") as redis, Service(tmp_path, redis.url) as service:
        allocator = Allocator(service.http, "independent")
        restore(redis.client, VERSION_1[allocator.name]["keys"])
        stored = redis.dump(allocator.name)
        ok(allocator.post("decide", MIGRATING))
        with redis.down():
            (log,) = (tmp_path / "redis").glob("appendonlydir/*.incr.aof")
            log.write_bytes(log.read_bytes().partition(b":spent:day\r\n$1\r\n\xff")[0])
        assert redis.dump(allocator.name) == stored
        assert not answered(lambda: allocator.post("decide", MIGRATING))["replayed"]


def test_a_name_that_format_1_gave_a_plain_resource_stays_one(allocator, redis_server):
    allocator.create({"u": 1})
    meta = keys_of(allocator.name).meta
    redis_server.client.hset(meta, "spec", redis_server.client.hget(meta, "spec").replace(b'"u"', b'"u:*"'))
    redis_server.client.hset(meta, "revision", "as an older release would have stored it")
    decisions = allocator.unpriced().batch([request(option(**{"u:*": 1}))] * 2)
    assert [each["reason"] for each in decisions] == ["chosen", "exhausted"]


def test_a_newer_format_is_refused_and_left_untouched(allocator, redis_server):
    allocator.create({"a": 5}).unpriced().decide(option(a=1), id="x")
    redis_server.client.hset(keys_of(allocator.name).meta, "format", 4)
    before = redis_server.dump(allocator.name)
    for reply in (
        allocator.post("decide", request(option(a=1))),
        allocator.post("train", {"samples": [request()]}),
        allocator.post("release", {"id": "x"}),
        allocator.post("periods", {"period": 2}),
        allocator.http.get(allocator.path),
        allocator.http.put(allocator.path, json={"horizon": 1, "resources": {}}),
        allocator.http.patch(allocator.path, json={"horizon": 1}),
        allocator.http.delete(allocator.path),
    ):
        refused(reply, 503, "newer_format")

    assert {"name": allocator.name, "error": "newer_format"} in ok(allocator.http.get("/v1/allocators"))[
        "allocators"
    ]
    assert redis_server.dump(allocator.name) == before
    redis_server.client.hset(keys_of(allocator.name).meta, "format", 3)


def test_a_corrupt_policy_is_refused_until_it_is_trained_again(allocator, redis_server):
    allocator.create({"a": 5}).unpriced()
    key = keys_of(allocator.name).policy
    first, *rest = redis_server.client.hget(key, "0")
    redis_server.client.hset(key, "0", bytes([first ^ 1, *rest]))
    refused(allocator.post("decide", request(option(a=1))), 503, "storage_damaged")
    assert allocator.unpriced().decide(option(a=1))["policy"] == 2


def test_a_policy_takes_space_in_proportion_to_its_samples_not_to_its_resources_too(
    new_allocator, redis_server
):
    def stored_bytes(samples, resources):
        allocator = new_allocator().create({f"r{k}": 3 for k in range(resources)}, horizon=samples)
        allocator.train(
            [request(option(value=k % 7, **{f"r{k % resources}": 1}), t=k) for k in range(samples)]
        )
        return sum(map(len, redis_server.client.hvals(keys_of(allocator.name).policy)))

    assert (stored_bytes(8000, 500) - stored_bytes(4000, 500)) / 4000 < 100


@pytest.mark.parametrize("name", ["paced", "paced-covering", "paced-balancing", "independent"])
def test_an_allocator_of_format_1_can_learn(service, redis_server, name):
    allocator = Allocator(service.http, name)
    restore(redis_server.client, VERSION_1[name]["keys"])
    allocator.patch(horizon=1000, learn=True)
    feed(allocator, [request(option(value=9 + k % 7, a=3)) for k in range(200)], 100)
    ok(allocator.post("periods", {"period": 3}))
    assert allocator.learning()["history"][-1]["policy"] == allocator.decide(option())["policy"] > 1
    assert ok(allocator.post("train"))["samples"] == 40
    assert service.http.delete(allocator.path).status_code == 204
