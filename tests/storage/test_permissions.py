"""The ACL of the docs is enough, and a Redis that denies any command is named and loses nothing."""

import re

import pytest

from storage.permissions import needed_commands
from tests.support.allocators import Allocator, ok, option, request
from tests.support.paths import ROOT
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.topologies import Cluster
from tests.support.traffic import seat, unavailable

(ACL,) = re.findall(r"^ACL SETUSER .*", (ROOT / "docs/reference/redis.md").read_text(), re.MULTILINE)


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        server.client.execute_command(*ACL.split())
        yield server


@pytest.fixture(scope="module")
def http(redis, tmp_path_factory):
    url = redis.url.replace("://", "://allotment:PASSWORD@") + "/0"
    with Service(tmp_path_factory.mktemp("service"), url) as service:
        yield service.http


def life_cycle(allocator):
    http, path = allocator.http, allocator.path
    # In mode `strict` a settlement starts no refit, which would change what is stored at a time of its own.
    spec = {"horizon": 9, "resources": {"seats": 9}, "learn": True, "mode": "strict", "algorithm": "resolve"}
    return [
        lambda: http.put(path, json=spec),
        lambda: allocator.post("train", {"samples": [request(option())]}),
        lambda: allocator.post("decide", seat("x") | {"force": True}),
        lambda: allocator.post("settle", {"id": "x", "use": {"seats": 2}}),
        lambda: allocator.post("release", {"id": "x"}),
        lambda: allocator.post("decide", seat("y")),
        lambda: allocator.post("quotes", {"id": "q"}),
        lambda: allocator.post("purchases", {"id": "q", "use": {"seats": 1}}),
        lambda: http.patch(path, json={"resources": {"more": 1}}),
        lambda: allocator.get("learning"),
        lambda: allocator.get("samples"),
        lambda: http.patch(path, json={"learn": False}),
        lambda: allocator.post("periods", {"period": 2}),
        lambda: allocator.post("train"),
        lambda: allocator.get("history"),
        lambda: http.get("/v1/allocators"),
        lambda: http.delete(path),
        lambda: http.put(path, json={"horizon": 9, "resources": {"seats": 9}}),
        lambda: allocator.post("train", {"samples": [request(option())]}),
        lambda: allocator.post("decide", seat("h") | {"hold_seconds": 60, "force": True}),
        lambda: http.patch(
            path, json={"resources": {"u:*": {"max": 1, "resets": "month"}, "seats": {"extra": 1}}}
        ),
        lambda: allocator.get("decisions", held=True),
        lambda: allocator.post("decide", request(option(**{"u:a": 1}), id="m", replaces="h")),
        lambda: allocator.get("resources", family="u"),
        lambda: http.patch(path, json={"resources": {"r:*": {"max": 2, "rolling_seconds": 60}}}),
        lambda: allocator.post("credits", {"id": "c", "resource": "u:a", "amount": 1}),
        lambda: allocator.post("decide", request(option(**{"r:a": 1}), id="n", amends="m")),
        lambda: allocator.post("release", {"id": "n"}),
        lambda: http.delete(path),
    ]


def test_the_documented_acl_is_enough(http, redis):
    assert ok(http.get("/readyz"))["warnings"] == []
    for call in life_cycle(Allocator(http)):
        call().raise_for_status()
    learner = Allocator(http).create({"seats": 9}, learn=True)
    learner.batch([seat(id) for id in range(20)])
    ok(learner.post("periods", {"period": 2}))
    assert learner.learning()["history"][0]["policy"] == 1
    # redis-py offers its version as it connects, and does not mind a refusal.
    assert {entry["object"] for entry in redis.client.acl_log()} <= {"client|setinfo"}


@pytest.mark.parametrize("command", needed_commands())
def test_a_denied_command_is_named_and_stops_no_step_halfway(http, redis, command):
    allocator = Allocator(http)
    for call in life_cycle(allocator):
        stored = redis.dump(allocator.name)
        redis.client.execute_command("ACL SETUSER", "allotment", f"-{command}")
        try:
            assert re.search(rf"denies .*\b{command}\b", http.get("/readyz").text)
            reply = call()
        finally:
            redis.client.execute_command("ACL SETUSER", "allotment", f"+{command}")
        if not reply.is_success:
            assert "/readyz" in unavailable(reply)
            now = redis.dump(allocator.name)
            assert call().is_success
            # Some calls read after their one step, which is then whole.
            assert now in (stored, redis.dump(allocator.name)) or reply.request.url.path.endswith("train")
            assert all(now[key] == stored[key] for key in stored if key.endswith(b":policy"))


def test_the_documented_acl_is_enough_on_a_cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        for node in cluster.nodes:
            node.client.execute_command(*ACL.split())
        with Service(tmp_path, cluster.url.replace("://", "://allotment:PASSWORD@")) as service:
            assert ok(service.http.get("/readyz"))["warnings"] == []
            assert all(call().is_success for call in life_cycle(Allocator(service.http)))
