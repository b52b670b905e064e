"""An allocator with `learn`: within a period, between periods, and with no samples."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from allotment import Client
from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.paper import learner_of, spec_of
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.traffic import as_requests, bids, feed
from tests.support.waiting import wait_for


def best(requests, budget):
    return sum(sorted(each["options"][0]["value"] for each in requests)[-budget:])


def kept_samples(allocator):
    return [json.loads(line) for line in allocator.get("samples").text.splitlines()]


def next_period(allocator):
    ok(allocator.post("periods", {"period": allocator.status()["period"] + 1}))
    return allocator.learning()


def test_misleading_samples_are_corrected_within_the_period(allocator, replica):
    allocator.create({"a": 300}, horizon=3000, mode="paced", learn=True).train(bids(0, 3000))
    live = bids(1, 3000, worth=5)
    feed(allocator.through(replica.http), live, 100)
    state = allocator.learning()
    assert allocator.ledger()["value"] > 0.9 * best(live, 300)
    assert state["drift"] == pytest.approx({"traffic": 1, "value": 5, "use": 1}, rel=0.1)
    assert (state["kept"], state["refits"], state["failures"]) == (3000, len(state["history"]), 0)
    assert 'allotment_refits_total{ending="published"} 0.0' not in replica.http.get("/metrics").text


def test_a_refit_that_finds_no_news_keeps_the_policy(allocator):
    allocator.create({"a": 300}, horizon=3000, mode="paced", learn=True).train(bids(0, 9000))
    feed(allocator, bids(0, 1000), 200)
    assert allocator.learning()["refits"] == 3
    assert allocator.status()["policy"]["version"] == 1


@pytest.mark.parametrize("mode", ["paced", "independent", "strict"])
def test_with_no_samples_it_decides_at_once_as_policy_0(allocator, mode):
    allocator.create({"a": 1}, mode=mode, learn=True, on_exhaustion="next_best")
    decisions = [allocator.decide(option("low", 1), option("high", 1.001, a=1)) for _ in range(2)]
    assert [(each["option"], each["policy"]) for each in decisions] == [("high", 0), ("low", 0)]
    assert allocator.status()["policy"] is None
    assert ok(allocator.get("resources"))["resources"][0]["price"] == 0


def test_with_no_samples_a_job_takes_the_earliest_finish(allocator):
    allocator.create({"fast": {}, "slow": {}}, problem="load_balancing", learn=True)
    job = request(option("fast", fast=2), option("slow", slow=5.01))
    placed = allocator.batch([job] * 4) + [allocator.decide(*job["options"]) for _ in range(3)]
    assert [each["option"][0] for each in placed] == list("ffsfffs")


def test_with_no_samples_paced_improves_within_its_first_period(allocator):
    live = bids(1, 3000)
    feed(allocator.create({"a": 300}, horizon=3000, mode="paced", learn=True), live[:100], 10)
    feed(allocator, live[100:], 300)
    assert allocator.ledger()["value"] > 0.9 * best(live, 300)
    assert allocator.learning()["live_share"] == 1


def test_learning_without_samples_needs_no_horizon(new_allocator):
    assert new_allocator().create({"a": 1}, None, learn=True).decide(option(a=1))["option"]
    window = {
        "start": datetime.fromtimestamp(datetime.now(UTC).timestamp() - 1800, UTC).isoformat(),
        "seconds": 3600,
    }
    timed = new_allocator().create({"a": 50}, None, mode="paced", learn=True, window=window)
    assert timed.status()["horizon"] == 0
    feed(timed, bids(0, 60), 20)
    assert timed.status()["horizon"] > 60
    assert timed.decide(option(value=0.5, a=1))["reason"] == "priced_out"


def test_a_training_sets_a_horizon_that_was_left_out_and_says_so(allocator):
    allocator.create({"a": 10}, None)
    report = allocator.train(bids(0, 70))
    assert (report["p"], allocator.status()["horizon"], "set to 70" in report["warnings"][0]) == (1, 70, True)
    days = [each | {"progress": k % 50 / 50} for k, each in enumerate(bids(0, 150))]
    assert allocator.train(days)["horizon"] == 50
    ok(allocator.http.put(allocator.path, json={"resources": {"a": 10}}))
    assert allocator.patch(horizon=300)["horizon"] == allocator.train(days)["horizon"] == 300


@pytest.mark.parametrize("mode", ["independent", "paced", "strict"])
def test_each_period_trains_on_those_before_and_old_traffic_fades(allocator, mode):
    allocator.create(
        {"a": 200}, horizon=20_000, mode=mode, algorithm="resolve", on_exhaustion="skip", learn=True
    )
    allocator.train(bids(0, 2000))
    for period, worth in enumerate([1, 4, 4], 1):
        live = bids(period, 2000, worth)
        feed(allocator, live, 500)
        earned = allocator.ledger()["value"]
        state = next_period(allocator)
    assert earned > (0.5 if mode == "strict" else 0.8) * best(live, 200)
    assert state["live_share"] > 0.9
    assert allocator.status()["policy"]["horizon"] == 2000
    assert allocator.status()["horizon"] == 20_000


def test_within_a_period_independent_ignores_what_came_before(new_allocator):
    probes = [each | {"id": f"probe-{k}"} for k, each in enumerate(bids(9, 300))]

    def preferences(history):
        allocator = new_allocator().create({"a": 200}, horizon=1000, learn=True)
        feed(allocator, bids(0, 1000), 500)
        next_period(allocator)
        feed(allocator, history, 100)
        assert allocator.learning()["refits"] == 1
        return [(each["policy"], each["explain"]) for each in allocator.batch(probes, explain=True)]

    after_nothing = preferences([])
    assert after_nothing == preferences(bids(1, 900, worth=50)) == preferences(bids(2, 900, worth=0.01))
    assert 0 < sum(bool(explain["ranking"]) for _, explain in after_nothing) < 150


@pytest.mark.parametrize(("mode", "has_samples"), [("paced", True), ("paced", False), ("independent", True)])
def test_the_backtest_decides_as_the_service_does(tmp_path, redis_server, allocator, mode, has_samples):
    room_bytes = 30_000  # so that the keeping has to choose
    spec = spec_of(150, {"a": 30}, mode=mode, learn=True)
    twin = learner_of(spec, as_requests(bids(0, 150)) if has_samples else None, room_bytes=room_bytes)
    with Service(tmp_path, redis_server.url, "--max-kept-bytes", room_bytes) as small:
        allocator = allocator.through(small.http).create({"a": 30}, horizon=150, mode=mode, learn=True)
        if has_samples:
            allocator.train(bids(0, 150))
        for period, count in enumerate([120, 120, 30], 1):
            live = bids(period, count, worth=3)
            expected = [each.reason for each in twin.play(as_requests(live))]
            twin.ledger.begin_period()
            assert [each["reason"] for each in feed(allocator, live, 1)] == expected
            assert {"chosen", "priced_out"} <= set(expected) or period == 1
            state = next_period(allocator)
    assert state["kept"] < 270
    assert state["kept_bytes"] <= room_bytes


def test_what_is_kept_has_no_ids_and_no_repeats_and_can_be_trained_on(new_allocator, service, redis_server):
    allocator = new_allocator().create({"a": 5}, learn=True)
    live = [each | {"id": f"private-{k}"} for k, each in enumerate(bids(0, 20))]
    allocator.batch(live[:5], dry_run=True)
    allocator.batch(live + live)
    allocator.batch(live)
    samples = kept_samples(allocator)
    assert samples == [{"options": each["options"], "progress": k / 100} for k, each in enumerate(live)]
    assert not any(
        b"private" in member for member in redis_server.client.zrange(keys_of(allocator.name).kept, 0, -1)
    )
    with Client(service.url, trust_env=False) as client:
        assert (
            client.train(new_allocator().create({"a": 5}).name, client.samples(allocator.name)).samples == 20
        )
        assert client.learning(allocator.name).kept == 20


def test_what_is_kept_is_bounded_and_even_over_the_period(tmp_path, redis_server, allocator):
    keys = {"ALLOTMENT_ADMIN_KEYS": "admin", "ALLOTMENT_DECIDE_KEYS": "decider"}
    with Service(tmp_path, redis_server.url, "--max-kept-bytes", 200_000, env=keys) as small:
        small.http.headers["authorization"] = "Bearer admin"
        allocator = allocator.through(small.http).create({"a": 5}, horizon=20_000, learn=True)
        feed(allocator, bids(0, 20_000), 5000)
        quarters = np.histogram([each["progress"] for each in kept_samples(allocator)], 4, (0, 1))[0]
        refused(small.http.get(f"{allocator.path}/samples", headers={"authorization": "Bearer decider"}), 403)
    assert quarters == pytest.approx([quarters.mean()] * 4, rel=0.2)
    assert 130_000 < redis_server.client.memory_usage(keys_of(allocator.name).kept, samples=0) < 210_000


def test_a_refit_leaves_the_users_samples_and_turning_it_off_restores_their_policy(allocator, redis_server):
    allocator.create({"a": 100}, horizon=1000, mode="paced").train(bids(0, 77))
    stored = redis_server.dump(allocator.name)[keys_of(allocator.name).policy]
    assert allocator.patch(learn=True)["learn"]
    feed(allocator, bids(1, 200, worth=9), 100)
    assert allocator.status()["policy"]["version"] == 3
    assert redis_server.dump(allocator.name)[keys_of(allocator.name).policy] == stored
    assert (ok(allocator.get("history"))["policy"], ok(allocator.get("history"))["samples"]) == (1, 77)

    report = allocator.patch(learn=False)["policy"]
    assert (report["version"], report["samples"], allocator.decide(option())["policy"]) == (4, 77, 4)
    assert (allocator.learning()["kept"], kept_samples(allocator)) == (0, [])
    assert not [key for key in redis_server.keys_of(allocator.name) if b":kept" in key or b":refit" in key]


def test_a_training_that_ends_during_a_refit_wins(tmp_path, redis_server, allocator, service):
    allocator.create({"a": 100}, horizon=1000, mode="paced", learn=True)
    with Service(tmp_path, redis_server.url) as refitting:
        # Its first child process takes a while to start, and until it has, the worker is frozen.
        allocator.through(refitting.http).batch(bids(1, 200))
        wait_for(lambda: redis_server.client.hget(keys_of(allocator.name).meta, "lease"))
        (worker,) = refitting.workers()
        worker.suspend()
        try:
            assert allocator.decide(option())["policy"] == 0  # decisions do not wait
            trained = allocator.train(bids(0, 77))
        finally:
            worker.resume()
        assert allocator.learning()["refits"] == 0
    assert allocator.status()["policy"] == trained


def test_a_refit_that_fails_leaves_the_old_policy_and_is_tried_again(allocator, service):
    limits = {"a": {"max": 10_000, "max_use": 1}}
    allocator.create(limits, horizon=20, mode="strict", opt_estimate=10, learn=True).train(bids(0, 20))
    allocator.batch(bids(1, 20))
    allocator.patch(resources={"a": 2})  # too small for this black box
    assert next_period(allocator)["failures"] >= 1
    assert allocator.decide(option())["policy"] == 1
    assert 'allotment_refits_total{ending="failed"} 0.0' not in service.http.get("/metrics").text
    allocator.patch(resources={"a": 10_000})
    wait_for(lambda: allocator.learning()["refits"])
    assert allocator.decide(option())["policy"] == 2


def test_one_callers_progress_does_not_mislead_a_refit(allocator):
    live = [each | {"progress": k / 2000} for k, each in enumerate(bids(1, 400))]
    allocator.create({"a": 200}, horizon=2000, mode="paced", learn=True).batch([*live, request(progress=1)])
    assert allocator.learning()["history"][-1]["progress"] == pytest.approx(0.2, abs=0.01)


def test_a_nearly_full_redis_stops_the_keeping_and_not_the_decisions(tmp_path):
    with RedisServer(tmp_path / "redis") as redis, Service(tmp_path, redis.url) as service:
        allocator = Allocator(service.http).create({"a": 10**6}, horizon=10**5, learn=True)
        feed(allocator, bids(0, 500), 500)
        redis.client.setrange("ballast", 20_000_000, "x")
        before = allocator.learning()["kept_bytes"]
        with redis.configured({"maxmemory": int(1.08 * redis.client.info("memory")["used_memory"])}):
            assert {each["reason"] for each in feed(allocator, bids(1, 4000)[500:], 500)} == {"chosen"}
        assert 0 < allocator.learning()["kept_bytes"] <= before + 16_384


def test_many_learning_allocators_share_two_processes(tmp_path, redis_server, new_allocator):
    with Service(tmp_path, redis_server.url) as worker:
        allocators = [new_allocator().through(worker.http) for _ in range(30)]
        for allocator in allocators:
            allocator.create({"a": 5}, mode="paced", learn=True).batch(bids(0, 20))
        running = []

        def all_refitted():
            running.append(sum(len(child.children()) for child in worker.workers()[0].children()))
            return all(redis_server.client.hget(keys_of(each.name).meta, "refits") for each in allocators)

        wait_for(all_refitted)
    assert 1 <= max(running) <= 2


def test_periods_that_roll_over_by_the_clock_are_learned_from_too(allocator):
    allocator.create(
        {"a": 5}, None, learn=True, window={"start": datetime.now(UTC).isoformat(), "seconds": 0.5}
    )

    def is_served_by_a_learned_policy():
        return allocator.batch([request(option(a=1))] * 10)[0]["policy"]

    wait_for(is_served_by_a_learned_policy)
    assert allocator.status()["horizon"] >= 10


def test_kept_amounts_keep_every_digit(allocator):
    sent = '{"options":[{"id":"x","value":1.0,"use":{"a":123456789.000000001}}]'
    ok(allocator.create({"a": {}}, learn=True).post("decide", content=sent + "}"))
    assert allocator.get("samples").text == sent + ',"progress":0.0}\n'
    assert next_period(allocator)["history"][0]["policy"] == 1
