"""Settling, releasing, changing limits, retraining and new periods."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.allocators import ok, option, refused, request
from tests.support.traffic import Load
from tests.support.waiting import wait_for


def under_load(*workers):
    return Load(workers[0], send=lambda caller, id: workers[caller % len(workers)].decide(option(a=1)))


def test_settling_lower_frees_the_difference_and_higher_shows_as_overage(allocator):
    allocator.create({"a": 10, "b": 1}).unpriced().batch([request(option(a=4), id=id) for id in "xy"])
    lower = ok(allocator.post("settle", {"id": "x", "use": {"a": 1.5}}))
    assert (lower["estimate"], lower["use"], lower["overage"], allocator.used("a")) == (
        {"a": 4},
        {"a": 1.5},
        {},
        5.5,
    )

    higher = ok(allocator.post("settle", {"id": "y", "use": {"a": 11, "b": 1}}))
    assert higher["overage"] == {"a": 2.5}
    assert allocator.ledger()["resources"]["a"] == {"used": 12.5, "remaining": 0, "overage": 2.5}
    assert allocator.decide(option(a=0.1))["blocked_by"] == ["a"]
    assert ok(allocator.get("decisions/y"))["settlement"] == {"use": {"a": 11, "b": 1}, "overage": {"a": 2.5}}


def test_a_decision_is_settled_once_and_released_once(allocator):
    first = allocator.create({"a": 10}).unpriced().decide(option(value=7, a=4), id="x")
    settled = ok(allocator.post("settle", {"id": "x", "use": {"a": 6}}))
    assert ok(allocator.post("settle", {"id": "x", "use": {"a": 6}})) == settled | {"replayed": True}
    refused(allocator.post("settle", {"id": "x", "use": {"a": 5}}), 409, "already_settled")

    assert ok(allocator.post("release", {"id": "x"}))["use"] == {"a": 6}
    assert allocator.decide(option(value=7, a=4), id="x") == first | {"replayed": True, "released": True}
    ledger = allocator.ledger()
    assert (ledger["resources"]["a"]["used"], ledger["released"], ledger["released_value"]) == (0, 1, 7)
    assert ok(allocator.get("decisions/x"))["released"] is True


def test_what_cannot_be_settled_says_why(allocator):
    allocator.create({"a": 1}).unpriced().batch([request(option(a=1), id="taken"), request(id="refused")])
    ok(allocator.post("release", {"id": "taken"}))
    refused(allocator.post("settle", {"id": "taken", "use": {}}), 409, "already_released")
    refused(allocator.post("settle", {"id": "refused", "use": {"a": 1}}), 409, "nothing_to_settle")
    refused(allocator.post("settle", {"id": "never", "use": {}}), 404, "unknown_decision")
    refused(allocator.post("settle", {"id": "taken", "use": {"b": 1}}), 422, "unknown_resource")
    assert ok(allocator.post("release", {"id": "refused"}))["use"] == {}


def test_random_charges_all_released_restore_the_exact_balance(allocator):
    rng = random.Random(0)
    allocator.create({"a": 1e12, "b": 7.7}).unpriced()
    asked = [
        request(option(a=rng.random() * 10 ** rng.randint(-9, 9), b=rng.random() / 7)) for _ in range(150)
    ]
    decisions = allocator.batch(asked)
    assert allocator.used("b") > 7
    for decision in rng.sample(decisions, len(decisions)):
        ok(allocator.post("release", {"id": decision["id"]}))
    assert allocator.ledger()["resources"] == {
        "a": {"used": 0, "remaining": 1e12},
        "b": {"used": 0, "remaining": 7.7},
    }


def test_spend_is_kept_through_limit_changes_and_retraining_under_load(allocator, replica):
    allocator.create({"a": 10}).unpriced()
    with under_load(allocator, allocator.through(replica.http)) as load:
        load.wait_for_more(30)
        allocator.patch(resources={"a": 1e6})
        load.wait_for_more(30)
        allocator.unpriced()
        load.wait_for_more(30)
        spend = allocator.patch(resources={"a": {"max": 5}})["ledger"]["resources"]["a"]["used"]
        load.wait_for_more(30)

    assert sum(decision["use"].get("a", 0) for decision in load.decisions) == spend > 10
    assert allocator.ledger()["resources"]["a"] == {"used": spend, "remaining": 0, "overage": spend - 5}
    assert allocator.ledger()["reasons"] == dict.fromkeys(allocator.ledger()["reasons"], 0) | Counter(
        decision["reason"] for decision in load.decisions
    )
    assert {decision["policy"] for decision in load.decisions} == {1, 2}


@pytest.mark.parametrize("mode", ["strict", "independent", "paced"])
def test_a_resource_added_mid_period_serves_on_every_worker(allocator, replica, mode):
    there = allocator.through(replica.http)
    allocator.create({"a": {"max": 1000, "max_use": 2}}, mode=mode).train([request(option(a=1))] * 20)
    there.decide(option(a=1))
    status = allocator.patch(horizon=7, resources={"b": 3, "a": {"max": None}})

    assert (status["horizon"], status["resources"]) == (7, {"a": {"max_use": 2}, "b": {"max": 3}})
    assert there.decide(option(value=100, b=2))["use"] == {"b": 2}
    assert [row["name"] for row in ok(there.get("resources"))["resources"]] == ["a", "b"]


def test_a_period_boundary_under_load_resets_once_and_a_late_release_credits_its_own(allocator, replica):
    there = allocator.through(replica.http)
    allocator.create({"a": 20}).unpriced().decide(option(a=1), id="early")
    with under_load(allocator, there) as load:
        for worker in (allocator, there, allocator):
            load.wait_for_more(30)
            assert ok(worker.post("periods", {"period": 2}))["period"] == 2

    assert Counter(decision["period"] for decision in load.decisions if decision["option"]) == {1: 19, 2: 20}
    assert ok(allocator.post("release", {"id": "early"}))["period"] == 1
    assert allocator.used("a") == 20


def test_an_ended_period_replays_known_ids_and_refuses_new_ones(allocator):
    first = allocator.create({"a": 5}, on_exhaustion="stop").unpriced().decide(option(a=1), id="x")
    allocator.decide(option(a=9))
    ok(allocator.post("periods", {"period": 2}))

    assert allocator.decide(option(a=1), id="x", period=1) == first | {"replayed": True}
    refused(allocator.post("decide", request(option(a=1), id="y", period=1)), 409, "period_closed")
    refused(allocator.post("decide", request(option(a=1), id="y", period=3)), 409, "period_not_started")
    refused(allocator.post("periods", {"period": 4}), 409, "period_not_next")
    assert allocator.decide(option(a=2), id="x")["reason"] == "chosen"
    assert ok(allocator.post("settle", {"id": "x", "period": 1, "use": {"a": 7}}))["overage"] == {"a": 2}
    assert allocator.used("a") == 2

    ok(allocator.post("periods", {"period": 3}))
    refused(allocator.post("release", {"id": "x", "period": 1}), 409, "period_closed")


def test_periods_roll_over_by_the_clock(allocator, replica):
    allocator.create({"a": 3}, window={"start": datetime.now(UTC).isoformat(), "seconds": 0.4}).unpriced()
    with under_load(allocator, allocator.through(replica.http)) as load:
        wait_for(lambda: len({decision["period"] for decision in load.decisions[:]}) >= 3)

    asked = Counter(decision["period"] for decision in load.decisions)
    taken = Counter(decision["period"] for decision in load.decisions if decision["option"])
    assert taken == {period: min(count, 3) for period, count in asked.items()}


def test_the_window_gives_the_period_and_the_progress(allocator):
    start = datetime.fromtimestamp(datetime.now(UTC).timestamp() - 2.25 * 86_400, UTC)
    allocator.create({"a": 3}, window={"start": start.isoformat(), "seconds": 86_400})
    status = ok(allocator.get("resources"))
    assert (status["period"], status["progress"]) == (3, pytest.approx(0.25, abs=0.01))


def test_spend_is_shown_against_the_plan_at_the_latest_requests_progress(allocator):
    early_rush = [request(option(a=1), progress=0.01)] * 90 + [request(option(a=1), progress=0.99)] * 10
    allocator.create({"a": 1000}).train(early_rush)
    allocator.decide(option(a=1))
    assert ok(allocator.get("resources"))["progress"] == 1 / 100
    allocator.decide(option(a=1), progress=0.5)
    status = ok(allocator.get("resources"))
    assert (status["progress"], status["resources"][0]["planned"], status["resources"][0]["used"]) == (
        0.5,
        90,
        2,
    )


def test_records_expire_and_their_spend_stays(allocator, redis_server):
    def records():
        return sum(
            redis_server.client.hlen(key) - 1
            for key in redis_server.keys_of(allocator.name)
            if b"records" in key
        )

    allocator.create({"a": 1000}, retention_seconds=1).unpriced()
    allocator.batch([request(option(a=1), id=k) for k in range(100)])
    assert records() == 100
    wait_for(lambda: allocator.get("decisions/7").status_code == 404)
    refused(allocator.post("release", {"id": 7}), 404, "unknown_decision")
    wait_for(lambda: allocator.used("a") == 100 and records() == 0)
    assert allocator.decide(option(a=1), id=7)["replayed"] is False


def test_of_trainings_at_once_one_wins_cleanly(allocator, replica, redis_server):
    allocator.create({"a": 50})
    workers = [allocator, allocator.through(replica.http)] * 2
    with ThreadPoolExecutor(4) as pool:
        replies = list(
            pool.map(
                lambda k: workers[k].post("train", {"samples": [request(option(a=1))] * (k + 1)}), range(4)
            )
        )

    published = [reply.json() for reply in replies if reply.status_code == 200]
    assert {reply.json()["code"] for reply in replies if reply.status_code != 200} <= {"training_superseded"}
    assert sorted(report["version"] for report in published) == list(range(1, len(published) + 1))
    winner = max(published, key=lambda report: report["version"])
    assert allocator.status()["policy"] == winner
    assert ok(allocator.get("history"))["samples"] == winner["samples"]
    assert not [key for key in redis_server.keys_of(allocator.name) if b"staging" in key]


def test_an_asynchronous_training_reports_to_any_worker(allocator, replica):
    def outcome(samples):
        started = allocator.post("train", {"samples": samples}, headers={"Prefer": "respond-async"})
        assert ok(started, 202)["state"] == "running"
        location = started.headers["location"]
        return wait_for(lambda: (job := ok(replica.http.get(location)))["state"] != "running" and job)

    allocator.create({"a": 5})
    done = outcome([request(option(a=1))])
    assert (done["state"], done["progress"], done["report"]) == ("done", 1, allocator.status()["policy"])
    failed = outcome([request(option(b=1))])
    assert (failed["state"], failed["error"]["status"], failed["error"]["code"]) == (
        "failed",
        422,
        "unknown_resource",
    )
    refused(allocator.get("trainings/none"), 404, "unknown_training")
