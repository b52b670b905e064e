"""Credits add once, however often they are sent."""

import io
import json
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from allotment import Client
from allotment.cli import main
from storage.keys import keys_of
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service
from tests.support.times import DAY, ask, balance, on_its_own_clock, seconds, tick

START = seconds("2030-01-01T12:00:00Z")
WALLETS = {"wallet:*": {"max": 0, "resets": "never"}}


def credit(allocator, id, amount, resource="wallet:ada"):
    return allocator.post("credits", {"id": id, "resource": resource, "amount": amount})


def test_racing_payments_each_count_once(allocator, replica):
    workers = [allocator.create(WALLETS), allocator.through(replica.http)]
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda k: ok(credit(workers[k % 2], f"payment-{k // 4}", 0.1)), range(40)))
    assert sum(not each["replayed"] for each in replies) == 10
    assert [balance(allocator, "wallet:ada")[field] for field in ("max", "credit", "remaining")] == [0, 1, 1]
    assert [each["name"] for each in ok(allocator.get("resources", family="wallet"))["resources"]] == [
        "wallet:ada"
    ]


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_a_wallet_is_spent_down_and_a_negative_credit_takes_back(allocator, mode):
    allocator.create(WALLETS, mode=mode).unpriced()
    assert ok(credit(allocator, "paid", 10)) == {
        "id": "paid",
        "resource": "wallet:ada",
        "amount": 10,
        "replayed": False,
        "max": 0,
        "remaining": 10,
        "resets_at": None,
    }
    assert ok(credit(allocator, "refund", -2.5))["remaining"] == 7.5
    spend = [allocator.decide(option(**{"wallet:ada": amount}))["reason"] for amount in (7, 1, 0.5)]
    assert spend == ["chosen", "exhausted", "chosen"]
    ok(credit(allocator, "chargeback", -7.5))
    assert [balance(allocator, "wallet:ada")[field] for field in ("remaining", "overage")] == [0, 7.5]


@pytest.mark.parametrize(
    "own", [{}, {"resets": "day"}, {"resets": "day", "start": "2030-01-01T06:00"}, {"rolling_seconds": DAY}]
)
@pytest.mark.parametrize("name", ["usd", "user:a"])
def test_a_credit_and_its_id_last_until_the_next_reset(allocator, redis_server, own, name):
    limits = {"max": 1} | own
    on_its_own_clock(
        allocator, {"usd": limits, "user:*": limits}, window={"every": "day"}, retention_seconds=60
    )
    tick(allocator, START)
    ok(credit(allocator, "carry", 2, name))
    allocator.patch(resources={name: {"extra": 4}})
    tick(allocator, START + 3600)
    assert ok(credit(allocator, "carry", 2, name))["replayed"]
    assert [balance(allocator, name)[field] for field in ("extra", "credit", "remaining")] == [4, 2, 7]
    assert ask(allocator, START + 1.1 * DAY, use={name: 2})["reason"] == "exhausted"
    assert ok(credit(allocator, "carry", 2, name))["remaining"] == 3
    for days in (3, 5):
        tick(allocator, START + days * DAY)
    assert redis_server.client.hlen(keys_of(allocator.name).spent_never) == 1


@pytest.mark.parametrize(
    ("body", "status", "place"),
    [
        ({"amount": 6}, 409, "id: "),
        ({"resource": "wallet:bob"}, 409, "id: "),
        ({"id": "new", "resource": "wallet:*"}, 422, "resource: "),
        ({"id": "new", "resource": "purse"}, 422, "resource: "),
        ({"id": "new", "amount": "5"}, 422, "amount: "),
        ({"id": "new", "amount": -1e16}, 422, "amount: "),
        ({"id": None}, 422, "id: "),
    ],
)
def test_a_bad_credit_names_its_field_and_changes_nothing(allocator, redis_server, body, status, place):
    ok(credit(allocator.create(WALLETS), "paid", 5))
    before = redis_server.dump(allocator.name)
    reply = allocator.post("credits", {"id": "paid", "resource": "wallet:ada", "amount": 5} | body)
    assert refused(reply, status).startswith(place)
    assert redis_server.dump(allocator.name) == before


def test_a_credit_needs_an_admin_key_and_room_in_its_family(tmp_path, redis_server):
    keys = {"ALLOTMENT_ADMIN_KEYS": "a" * 32, "ALLOTMENT_DECIDE_KEYS": "d" * 32}
    with Service(tmp_path, redis_server.url, "--max-members", 1, env=keys) as service:
        service.http.headers["authorization"] = "Bearer " + "a" * 32
        allocator = Allocator(service.http).create(WALLETS)
        ok(credit(allocator, "first", 5))
        refused(credit(allocator, "second", 5, "wallet:bob"), 413, "too_many_members")
        as_decider = {"authorization": "Bearer " + "d" * 32}
        refused(allocator.post("credits", {}, headers=as_decider), 403)
        assert service.http.delete(allocator.path).status_code == 204


def test_a_full_redis_refuses_a_credit_and_keeps_the_wallet(allocator, redis_server):
    ok(credit(allocator.create(WALLETS), "first", 5))
    with redis_server.configured({"maxmemory": 1}):
        refused(credit(allocator, "second", 5), 503)
    assert ok(credit(allocator, "second", 5))["remaining"] == 10


def test_the_client_and_the_commands_have_every_budget_call(service, allocator, capsys):
    def run(*words):
        assert main([words[0], allocator.name, *words[1:], "--url", service.url]) == 0
        return capsys.readouterr().out

    limits = [
        "--max",
        "wallet:*=0",
        "--resets",
        "wallet:*=never",
        "--max",
        "calls=1",
        "--rolling",
        "calls=60",
    ]
    billed = [
        "--max",
        "bill=9",
        "--resets",
        "bill=month",
        "--start",
        "bill=2030-01-17",
        "--max",
        "wallet:vip=5",
    ]
    run(
        "create",
        *limits,
        *billed,
        "--window",
        "month",
        "--window-start",
        "2030-01-05",
        "--clock",
        "requests",
        "--learn",
    )
    assert run("credit", "paid", "wallet:ada=25") == "paid: credited 25; wallet:ada has 25 left\n"
    run("update", "--start", "bill=2030-01-18", "--ordinary", "wallet:vip")
    with Client(service.url) as client:
        name, call = allocator.name, request(option(calls=1), time=START)
        status = client.status(name)
        assert (status.resources["calls"].rolling_seconds, status.resources["bill"].start.day) == (60, 18)
        assert (status.window.start.day, "wallet:vip" in status.resources) == (5, False)
        assert (
            client.credit(name, "refund", "wallet:ada", -5).remaining
            == client.resource(name, "wallet:ada").credit
            == 20
        )
        assert (
            client.decide(name, call | {"id": "held", "hold_seconds": 1}, detail=True)
            .balances["calls"]
            .remaining
            == 0
        )
        for refusal in (
            *client.decide_many(name, [call], detail=True),
            *client.decide_stream(name, [call], detail=True),
        ):
            assert refusal.retry_after_seconds == 61
        client.decide(name, call | {"time": START + 1})
    assert "past the limit by calls=1" in run("settle", "held", "--force")
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(json.dumps(call).encode())))):
        assert "left calls=0; retry in 61 s" in run("decide", "--detail")
