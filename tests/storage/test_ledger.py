"""The ledger never overspends, charges once, and is exact."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from urllib.parse import quote

import pytest

from tests.support.allocators import exact, ok, option, refused, request
from tests.support.proxy import Proxy
from tests.support.service import Service


@pytest.fixture(scope="module")
def lossy(redis_server, tmp_path_factory):
    """A proxy, and the client of a service that reaches Redis through it."""
    with Proxy(redis_server.port) as proxy, Service(tmp_path_factory.mktemp("lossy"), proxy.url) as service:
        yield proxy, service.http


def decide_text(allocator, amount, id):
    body = f'{{"id": "{id}", "options": [{{"id": "x", "value": 1, "use": {{"a": {amount}}}}}]}}'
    return exact(allocator.post("decide", content=body))


def test_of_2000_racing_requests_for_100_units_exactly_100_win(allocator, replica, lossy):
    allocator.create({"a": 100}, horizon=2000).unpriced()
    workers = [allocator, allocator.through(replica.http), allocator.through(lossy[1])]
    with ThreadPoolExecutor(24) as pool:
        decisions = list(pool.map(lambda k: workers[k % 3].decide(option(a=1)), range(2000)))

    assert sum(decision["option"] is not None for decision in decisions) == 100
    assert allocator.used("a") == sum(decision["use"].get("a", 0) for decision in decisions) == 100
    assert allocator.ledger()["requests"] == 2000


def test_a_refusal_by_one_limit_drains_no_other(allocator):
    allocator.create({"A": 10, "B": 1}).unpriced().decide(option(B=1))
    decisions = allocator.batch([request(option(A=1, B=1))] * 1000)
    assert all((d["reason"], d["blocked_by"]) == ("exhausted", ["B"]) for d in decisions)
    assert allocator.used("A") == 0


@pytest.mark.parametrize("id", [None, "mine"])
def test_a_reply_lost_after_the_commit_charges_once(allocator, lossy, id):
    proxy, http = lossy
    allocator.create({"a": 10}).unpriced()
    sprung = proxy.sprung
    proxy.drop_reply_to(b"the-option")
    decision = allocator.through(http).decide(option("the-option", a=1), id=id)

    assert proxy.sprung == sprung + 1
    assert (decision["option"], decision["replayed"]) == ("the-option", False)
    assert (allocator.used("a"), allocator.ledger()["requests"]) == (1, 1)


def test_a_reply_lost_as_the_period_ends_is_not_charged_to_the_next(allocator, lossy):
    proxy, http = lossy
    allocator.create({"a": 10}).unpriced()
    proxy.drop_reply_to(b"the-option", then=lambda: ok(allocator.post("periods", {"period": 2})))
    assert allocator.through(http).decide(option("the-option", a=1))["period"] == 1
    assert (allocator.status()["period"], allocator.used("a")) == (2, 0)


def test_a_release_whose_reply_was_lost_credits_once(allocator, lossy):
    proxy, http = lossy
    allocator.create({"a": 10}).unpriced().batch(
        [request(option(a=3), id=id) for id in ("given-back", "kept")]
    )
    sprung = proxy.sprung
    proxy.drop_reply_to(b"given-back")
    first, again = (ok(allocator.through(http).post("release", {"id": "given-back"})) for _ in range(2))

    assert proxy.sprung == sprung + 1
    assert (first["use"], first["replayed"], again["use"], again["replayed"]) == (
        {"a": 3},
        False,
        {"a": 3},
        True,
    )
    assert allocator.used("a") == 3


def test_fifty_concurrent_calls_with_one_id_get_one_decision(allocator, replica):
    allocator.create({"a": 100}).unpriced()
    workers = [allocator, allocator.through(replica.http)]
    with ThreadPoolExecutor(50) as pool:
        decisions = list(pool.map(lambda k: workers[k % 2].decide(option(a=1), id="one"), range(50)))

    assert sorted(decision.pop("replayed") for decision in decisions) == [False] + [True] * 49
    assert decisions == [decisions[0]] * 50
    assert allocator.used("a") == 1


def test_a_repeated_id_replays_refusals_too_and_another_body_conflicts(allocator):
    allocator.create({"a": 1, "b": 1}).unpriced()
    first = allocator.decide(option(7, a=2, b=1), id=17)
    allocator.patch(resources={"a": 5})

    assert (first["id"], first["reason"]) == ("17", "exhausted")
    assert allocator.decide(option("7", 1.0, b=1.0, a=2), id="17") == first | {"replayed": True}
    refused(allocator.post("decide", request(option(7, a=3, b=1), id=17)), 409, "id_conflict")
    slots = allocator.batch([request(option(a=1), id=17), request(option(a=1), id=18), request(id=18)])
    assert [slot.get("error", {}).get("code") for slot in slots] == ["id_conflict", None, "id_conflict"]
    assert allocator.used("a") == 1


def test_a_budget_of_three_tenths_admits_exactly_three_tenths(allocator):
    allocator.create({"a": 0.3}).unpriced()
    assert [allocator.decide(option(a=0.1))["reason"] for _ in range(4)] == ["chosen"] * 3 + ["exhausted"]
    assert allocator.ledger()["resources"]["a"] == {"used": 0.3, "remaining": 0}


@pytest.mark.parametrize(
    ("sent", "charged"),
    [
        ("100000000000001", "100000000000001"),
        ("999999999999999.999999999", "999999999999999.999999999"),
        ("999999.999999999", "999999.999999999"),
        ("12345678.123456789", "12345678.123456789"),
        ("0.1234567896", "0.12345679"),
        ("1e-12", "0.000000001"),
        ("1e-400", "0.000000001"),
    ],
)
def test_amounts_survive_charge_and_replay_to_the_last_decimal(allocator, sent, charged):
    allocator.create({"a": 10**15}).unpriced()
    for _ in range(2):
        assert decide_text(allocator, sent, "x")["use"] == {"a": Decimal(charged)}
    assert exact(allocator.get("decisions/x"))["use"] == {"a": Decimal(charged)}
    balance = exact(allocator.http.get(allocator.path))["ledger"]["resources"]["a"]
    assert balance == {"used": Decimal(charged), "remaining": 10**15 - Decimal(charged)}


def test_one_billionth_too_much_is_refused_at_the_largest_budget(allocator):
    allocator.create({"a": 10**15}).unpriced()
    amounts = ["999999999999999.999999999", "0.000000002", "0.000000001"]
    assert [decide_text(allocator, amount, amount)["option"] for amount in amounts] == ["x", None, "x"]


@pytest.mark.parametrize(
    "text", ["", "a/b?c#d", "{slot}", "%2F", "line\nend\n", "\x00", "ÿþ😀", "<b>", "x" * 255]
)
def test_any_text_can_be_an_id_or_a_name(allocator, text):
    allocator.create({text: 5}).unpriced()
    made = allocator.decide({"id": text, "value": 1, "use": {text: 2}}, id=text)
    assert (made["id"], made["option"], made["use"]) == (text, text, {text: 2})
    assert ok(allocator.get(f"decisions/{quote(text, safe='')}")) == made


def test_balances_are_right_among_thousands_of_resources(allocator):
    allocator.create({f"r{k}": 2 for k in range(3000)}, mode="paced").unpriced()
    reasons = [allocator.decide(option(value=1e9, r2999=1, r7=0.5))["reason"] for _ in range(3)]
    assert reasons == ["chosen", "chosen", "exhausted"]
    used = {
        name: balance["used"] for name, balance in allocator.ledger()["resources"].items() if balance["used"]
    }
    assert used == {"r7": 1, "r2999": 2}


def test_a_batch_of_many_commits_is_decided_in_order(allocator):
    allocator.create({"a": 2500}).unpriced()
    decisions = allocator.batch([request(option(a=1), id=k % 9999) for k in range(10_000)])
    assert [decision["option"] for decision in decisions] == ["accept"] * 2500 + [None] * 7499 + ["accept"]
    assert decisions[-1]["replayed"]


def test_the_largest_values_leave_the_ledger_readable(allocator):
    allocator.create({"a": 10}).unpriced()
    assert [d["value"] for d in allocator.batch([request(option(value=1.7e308, a=1))] * 2)] == [1.7e308] * 2
    assert allocator.ledger()["value"] > 1.7e308
