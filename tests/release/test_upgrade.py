"""Earlier releases, run from the git history: their data opens, and their clients and workers are safe."""

import subprocess
import sys

import pytest

from benchmarks.speed.commits import FIRST_RELEASE, LAST_RELEASE, checkout
from tests.support.allocators import ok, option, refused, request
from tests.support.history import Reader, usage
from tests.support.service import Service, clean_environment
from tests.support.times import DAY, ask, balance, on_its_own_clock, pages, seconds, tick

NOON = seconds("2030-03-11T12:00:00Z")
CLIENT = """
import sys, allotment
assert allotment.__file__.startswith(sys.argv[3])
with allotment.Client(sys.argv[1], trust_env=False) as client:
    name, one = sys.argv[2], {"options": [{"id": "accept", "value": 1, "use": {"seats": 1}}]}
    client.create(name, horizon=9, resources={"seats": 9})
    client.train(name, [one])
    made = [client.decide(name, one | {"id": id}).option for id in "ab"]
    settled, released = client.settle(name, "a", {"seats": 3}), client.release(name, "b")
    print(made, settled.use == {"seats": 3}, released.replayed, client.decision(name, "b").released)
"""


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    folder = tmp_path_factory.mktemp("releases")
    try:
        return {commit: checkout(commit, folder) for commit in (FIRST_RELEASE, LAST_RELEASE)}
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the git history")


@pytest.fixture(scope="module")
def old(trees, redis_server, tmp_path_factory):
    environment = {"PYTHONPATH": str(trees[LAST_RELEASE])}
    with Service(tmp_path_factory.mktemp("old"), redis_server.url, env=environment) as running:
        yield running.http


@pytest.mark.parametrize("commit", [FIRST_RELEASE, LAST_RELEASE])
def test_an_earlier_client_works(trees, commit, service, allocator):
    command = [sys.executable, "-c", CLIENT, service.url, allocator.name, str(trees[commit])]
    ended = subprocess.run(
        command, cwd=trees[commit], env=clean_environment(), capture_output=True, text=True
    )
    assert ended.stdout == "['accept', 'accept'] True False True\n", ended.stderr
    assert allocator.used("seats") == 3


def test_an_old_worker_refuses_an_allocator_that_has_been_given_an_admission(allocator, old):
    before = allocator.through(old).create({"seats": 9})
    allocator.patch(admission={"use": {"seats": 1}})
    refused(old.patch(before.path, json={"horizon": 5}), 503, "newer_format")
    assert allocator.post("admit").status_code == 200


def test_an_old_worker_serves_until_a_new_one_has_written_and_then_changes_nothing(
    allocator, old, redis_server
):
    before = allocator.through(old).create({"seats": 9}, timezone="Europe/Berlin").unpriced()
    made = before.decide(option(seats=2), id="old")
    assert (allocator.used("seats"), ok(allocator.get("decisions/old"))) == (2, made)
    assert allocator.name in allocator.http.get("/metrics").text
    before.decide(option(seats=1))
    allocator.decide(option(seats=4))
    stored = redis_server.dump(allocator.name)
    for reply in (
        before.post("decide", request(option(seats=1))),
        before.post("release", {"id": "old"}),
        old.delete(before.path),
    ):
        refused(reply, 503, "newer_format")
    assert (redis_server.dump(allocator.name), allocator.used("seats")) == (stored, 7)


def test_live_holds_a_season_and_a_learner_go_on(allocator, old):
    night = {"night:2030-03-14": 1}
    before = allocator.through(old).create({"night:*": 4}, None, clock="requests", season_days=7, learn=True)
    before.train([request(option(), time=NOON - DAY * (7 - k)) for k in range(7)])
    made = {id: ask(before, NOON, id, use=night, hold_seconds=600) for id in ("paid", "lost", "changed")}
    ask(before, NOON, "sold", use=night)
    kept = before.learning()["kept"]
    assert pages(allocator, "decisions", "decisions", held=True) == sorted(
        made.values(), key=lambda each: each["id"]
    )
    assert ask(allocator, NOON + 1, use=night)["reason"] != "chosen"
    ok(allocator.post("settle", {"id": "paid"}))
    assert ask(allocator, NOON + 2, use=night, replaces="changed", force=True)["overage"] == {}
    tick(allocator, NOON + 600)
    assert ask(allocator, NOON, "lost", use=night, hold_seconds=600)["released"]
    ok(allocator.post("release", {"id": "sold"}))
    assert [balance(allocator, *night)[field] for field in ("used", "final")] == [2, 1]
    assert allocator.learning()["kept"] > kept


def test_usage_begins_with_the_upgrade_and_older_decisions_take_nothing_out_of_it(allocator, old):
    before = on_its_own_clock(allocator.through(old), {"seats": 99})
    for id in ("settled", "released", "amended"):
        ask(before, NOON, id, value=0, use={"seats": 5})
    assert usage(allocator) == []
    allocator.patch(journal_entries=9)
    ask(allocator, NOON, use={"seats": 1})
    ok(allocator.post("settle", {"id": "settled", "use": {"seats": 9}}))
    ok(allocator.post("release", {"id": "released"}))
    ask(allocator, NOON, "grown", use={"seats": 7}, amends="amended")
    assert [span["use"] for span in usage(allocator)] == [{"seats": 3}]
    ok(allocator.post("release", {"id": "grown"}))
    assert [span["use"] for span in usage(allocator)] == [{"seats": 1}]
    assert [event["change"].get("seats") for event in Reader.of(allocator).news()] == [None, 1, 4, -5, 2, -7]


def test_each_decision_of_a_reused_id_can_still_be_released(allocator, old):
    before = on_its_own_clock(allocator.through(old), {"seats": {"resets": "never"}}, window={"every": "day"})
    for day in range(5):
        ask(before, NOON + DAY * day, "daily", use={"seats": 10**day})
    ok(before.post("release", {"id": "daily"}))
    before.patch(now=NOON + DAY * 9)
    assert ok(allocator.post("release", {"id": "daily"}))["period"] == 4
    assert ok(allocator.post("release", {"id": "daily", "period": 2}))["use"] == {"seats": 10}
    assert allocator.used("seats") == 101


@pytest.mark.parametrize("daily", ["day", "user:a"])
@pytest.mark.parametrize(("first_call", "lost"), [("status", 5), ("decide", 4)])
def test_a_balance_that_was_left_negative_is_recounted(allocator, old, daily, first_call, lost):
    resources = {"month": 99, "day": {"max": 10, "resets": "day"}, "user:*": {"max": 10, "resets": "day"}}
    before = on_its_own_clock(allocator.through(old), resources)
    for id in ("released before", "released after"):
        ask(before, NOON, id, use={"month": 1})
        ok(before.post("settle", {"id": id, "use": {"month": 1, daily: lost}}))
    ask(before, NOON + DAY, "today", use={daily: 3})
    ok(before.post("release", {"id": "released before"}))
    assert balance(before, daily)["used"] == 3 - lost

    total = "user:*" if daily == "user:a" else daily
    if first_call == "status":
        assert allocator.used(total) == 3
    assert [ask(allocator, NOON + DAY, use={daily: amount})["reason"] for amount in (8, 7)] == [
        "exhausted",
        "chosen",
    ]
    ok(allocator.post("release", {"id": "released after"}))
    assert balance(allocator, daily)["used"] == allocator.used(total) == 10
    ok(allocator.post("release", {"id": "today"}))
    assert balance(allocator, daily)["used"] == 7
