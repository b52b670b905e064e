from urllib.parse import quote

import pytest

from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.proxy import Proxy
from tests.support.service import Service
from tests.support.topologies import Cluster, address
from tests.support.traffic import Load, answered, charge, seat, unavailable
from tests.support.waiting import wait_for

BRACED_IDS = ["{a}", "{b}", "}{", "{}", "{", "allotment:{other}:meta"]
TIMEOUT = ("--redis-timeout-seconds", 3)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture(scope="module")
def http(cluster, tmp_path_factory):
    """Given one node as a plain URL, the service has to find out that it is a cluster."""
    with Service(
        tmp_path_factory.mktemp("service"), f"redis://{address(cluster.nodes[0])}", *TIMEOUT
    ) as service:
        yield service.http


def seats_on(node, cluster, http, prefix):
    return Allocator(http, cluster.name_on(node, prefix)).create({"seats": 10**6}).unpriced()


def test_the_life_cycle_runs_on_every_node_with_braces_in_ids(cluster, http):
    allocators = [Allocator(http, cluster.name_on(node, "life")) for node in cluster.nodes]
    for allocator in allocators:
        allocator.create({"{seats}": len(BRACED_IDS)})
        samples = {"samples": [request(option())]}
        started = allocator.post("train", samples, headers={"Prefer": "respond-async"})
        wait_for(lambda job=started.headers["location"]: ok(http.get(job))["state"] == "done")
        assert ok(allocator.post("train"))["version"] == 2
        ok(allocator.get("history"))

        use = {"{seats}": 1}
        decisions = allocator.batch([request(option(**use), id=id) for id in [*BRACED_IDS, "{late}"]])
        assert [decision["reason"] for decision in decisions] == ["chosen"] * len(BRACED_IDS) + ["exhausted"]
        assert allocator.decide(option(**use), id="}{")["replayed"]
        assert ok(allocator.get(f"decisions/{quote('{a}')}"))["option"] == "accept"
        ok(allocator.post("settle", {"id": "{a}", "use": {"{seats}": 0.5}}))
        ok(allocator.post("release", {"id": "{b}"}))
        allocator.patch(resources={"{seats}": 9})
        assert allocator.ledger()["resources"]["{seats}"] == {"used": 4.5, "remaining": 4.5}

    names = sorted(allocator.name for allocator in allocators)
    assert set(names) <= {line["name"] for line in ok(http.get("/v1/allocators"))["allocators"]}
    metrics = http.get("/metrics").text
    for name in names:
        assert f'allotment_fullest_budget_used_ratio{{allocator="{name}"}} 0.5' in metrics
    assert ok(http.get("/readyz"))["warnings"] == []

    for allocator, node in zip(allocators, cluster.nodes, strict=True):
        assert ok(allocator.post("periods", {"period": 2}))["ledger"]["requests"] == 0
        assert node.keys_of(allocator.name)
        assert http.delete(allocator.path).status_code == 204
        assert node.keys_of(allocator.name) == []
        refused(allocator.post("decide", request()), 404)


def surveyed(allocator):
    """Gives the route and body of the last answer."""
    allocator.create({"seats": 5000}, horizon=10, algorithm="exponential_pricing", opt_estimate=100)
    query = ok(allocator.post("surveys", {"samples": 3}))
    while not query["done"]:
        last = f"surveys/{query['id']}/answers", {"step": query["step"], "use": {"seats": 1}}
        query = ok(allocator.post(*last))
    return last


def test_surveys_and_posted_prices_run_on_every_node(cluster, http):
    for node in cluster.nodes:
        allocator = Allocator(http, cluster.name_on(node, "survey"))
        surveyed(allocator)
        price = ok(allocator.post("quotes", {"id": "{buyer}"}))["prices"]["seats"]
        bought = ok(allocator.post("purchases", {"id": "{buyer}", "use": {"seats": 1}}))
        assert bought["payment"] == pytest.approx(price)
        assert allocator.used("seats") == 1


def test_an_allocator_whose_slot_moves_is_never_seen_in_part(cluster, http):
    source, target, _ = cluster.nodes
    allocator = seats_on(source, cluster, http, "moving")
    meanwhile = []

    def call_once_while_the_keys_are_split():
        if not meanwhile:
            meanwhile.append(allocator.post("decide", seat("meanwhile")))

    with Load(allocator) as load:
        cluster.move_slot(allocator.name, target, call_once_while_the_keys_are_split)
    assert "moving" in unavailable(*meanwhile) or "in time" in unavailable(*meanwhile)
    assert source.keys_of(allocator.name) == []
    load.check_each_charged_once()


def test_a_node_that_is_down_or_frozen_stops_only_its_own_allocators(cluster, http):
    seed, other, _ = cluster.nodes
    hit, spared = seats_on(seed, cluster, http, "hit"), seats_on(other, cluster, http, "spared")
    with Load(hit) as load:
        for outage in (seed.frozen, seed.down):
            with outage():
                unavailable(hit.post("decide", request(option(seats=0))))
                assert charge(spared, outage.__name__)["option"] == "accept"
                (warning,) = answered(lambda: http.get("/readyz"))["warnings"]
                assert "1 of 3 shards" in warning
                if outage == seed.down:
                    unavailable(http.get("/v1/allocators"))
                    assert "allotment_storage_up 0.0" in http.get("/metrics").text
            load.wait_for_more()
    load.check_each_charged_once()
    cluster.wait_until_whole()
    wait_for(lambda: answered(lambda: http.get("/readyz"))["warnings"] == [])


def test_waiting_for_a_replica_holds_through_a_moved_slot_and_a_failover(cluster, http, tmp_path):
    _, lone, primary = cluster.nodes
    name = seats_on(lone, cluster, http, "waiting").name
    with Service(tmp_path, cluster.url, "--wait-replicas", 1, *TIMEOUT) as service:
        allocator = Allocator(service.http, name)
        assert "0 of 1 replicas" in unavailable(allocator.post("decide", seat("first")))

        replica = cluster.add_replica(primary)
        cluster.move_slot(name, primary)
        assert charge(allocator, "first")["replayed"]
        with replica.frozen():
            assert "0 of 1 replicas" in unavailable(allocator.post("decide", seat("first")))

        with Load(allocator) as load:
            primary.client.script_flush()
            load.wait_for_more()
            with primary.down():
                cluster.promote(replica, in_place_of=primary)
                wait_for(lambda: cluster.owner(name) is replica)
            cluster.follow(primary, replica)
        load.check_each_charged_once(others=1)


def test_a_cluster_that_returns_at_new_addresses_is_found_again_by_its_name(tmp_path):
    def serves(http):
        return http.put("/v1/allocators/moved", json={"horizon": 1, "resources": {}}).is_success

    with Proxy(0) as name, Service(tmp_path, name.url.replace("://", "+cluster://"), *TIMEOUT) as service:
        for folder in ("before", "after"):
            with Cluster(tmp_path / folder) as cluster:
                name.port = cluster.nodes[0].port
                wait_for(lambda: serves(service.http), seconds=30)


def test_an_allocator_learns_on_a_cluster(cluster, http):
    allocator = Allocator(http, cluster.name_on(cluster.nodes[1], "learner"))
    allocator.create({"seats": 20}, mode="paced", learn=True).batch([seat(id) for id in range(30)])
    assert (allocator.learning()["kept"], allocator.status()["policy"]["version"]) == (30, 1)


def test_rolling_limits_credits_and_amendments_work_on_every_node(cluster, http):
    resources = {"user:*": {"max": 3, "rolling_seconds": 60}, "wallet:*": {"max": 0, "resets": "never"}}

    def order(id, seats, time, **fields):
        return request(option(**{"user:{a}": seats, "wallet:{a}": seats}), id=id, time=time, **fields)

    for node in cluster.nodes:
        allocator = Allocator(http, cluster.name_on(node, "stated"))
        allocator.create(resources, clock="requests").unpriced()
        for _ in range(2):
            ok(allocator.post("credits", {"id": "{paid}", "resource": "wallet:{a}", "amount": 5}))
        orders = [order("a", 3, 0), order("b", 2, 1, amends="a"), order("c", 2, 2), order("d", 2, 62)]
        decisions = allocator.batch(orders, detail=True)
        assert [decision["reason"] for decision in decisions] == ["chosen", "chosen", "exhausted", "chosen"]
        assert 58 <= decisions[2]["retry_after_seconds"] <= 60
        assert ok(allocator.get(f"resources/{quote('wallet:{a}')}"))["remaining"] == 1
        assert http.delete(allocator.path).status_code == 204
        assert node.keys_of(allocator.name) == []
