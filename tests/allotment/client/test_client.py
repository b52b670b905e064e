import asyncio
import gzip
from decimal import Decimal

import httpx
import pytest

from allotment import ApiError, AsyncClient, Client
from tests.support.allocators import option, request
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

SEAT = request(option(seats=1))


@pytest.fixture
def client(service):
    with Client(service.url, trust_env=False) as connected:
        yield connected


@pytest.fixture
def name(allocator):
    return allocator.create({"seats": 10, "money": 10**15}).unpriced().name


def test_the_life_of_an_allocator(client, allocator):
    name, exact = allocator.name, Decimal("100000000000000.000000001")
    assert client.create(name, {"horizon": 10}, resources={"money": 10**15}).policy is None
    assert client.train(name, (request(option(money=1)) for _ in range(3))).samples == 3
    decision = client.decide(name, request(option(money=exact)), explain=True)
    assert (decision.use, decision.explain.ranking) == ({"money": exact}, ["accept"])
    assert client.status(name).ledger.resources["money"].used == exact
    assert client.settle(name, decision.id, {"money": 2}).estimate == {"money": exact}
    assert client.decision(name, decision.id).settlement.use == {"money": 2}
    assert client.release(name, client.decide(name, request(option(money=5))).id).use == {"money": 5}
    assert client.update(name, resources={"money": 7}).ledger.resources["money"].remaining == 5
    assert client.resources(name, progress=0.5).resources[0].used == 2
    assert client.start_period(name, 2).period == 2
    assert client.history(name, limit=2).next == 2
    assert client.backtest(name, [request(option(money=1))])["optimum"] == pytest.approx(1)
    assert client.allocators(after=name[:-1], limit=1).allocators[0].name == name
    assert client.ready().status == "ok"
    client.delete(name)
    with pytest.raises(ApiError) as caught:
        client.status(name)
    assert caught.value.status == 404


def test_a_survey_then_a_quote_and_a_purchase(client, allocator):
    name = allocator.name
    spec = {"mode": "strict", "algorithm": "exponential_pricing", "opt_estimate": 10, "epsilon": 0.25}
    client.create(name, spec, horizon=4, resources={"seats": 1000})
    query = client.start_survey(name, t=range(4))
    assert client.survey(name, query.id) == query
    for _ in range(4):
        query = client.answer(name, query, {"seats": 1})
    assert query.done
    quote = client.quote(name, t=0)
    assert client.purchase(name, quote.id, {"seats": 1}).payment == pytest.approx(quote.prices["seats"])


@pytest.mark.parametrize("id", ["a/b?c#d", "..", "100%2F é\n", 7])
def test_any_id_can_be_read_back(client, name, id):
    client.decide(name, SEAT | {"id": id})
    assert client.decision(name, id).id == str(id)


def test_a_lost_answer_is_charged_once(service, name, allocator):
    with Proxy(httpx.URL(service.url).port) as proxy:
        proxy.drop_reply_to(b"/decide")
        with Client(proxy.url.replace("redis", "http"), trust_env=False) as client:
            assert client.decide(name, SEAT).replayed
    assert allocator.used("seats") == 1


def test_an_iterable_is_decided_in_order_a_batch_at_a_time(client, name, allocator):
    slots = client.decide_many(name, (SEAT for _ in range(25)), batch_size=4)
    assert next(slots).option == "accept"
    assert allocator.ledger()["requests"] == 4
    assert [slot.option for slot in slots] == ["accept"] * 9 + [None] * 15


def test_a_failure_is_raised_for_a_call_and_kept_in_its_slot_for_many(client, name):
    first, clash, bad = SEAT | {"id": "a"}, request(option(seats=2), id="a"), request(option(beds=1))
    decided, failed = client.decide_batch(name, [first, clash])
    assert (decided.option, failed.code, failed.ids) == ("accept", "id_conflict", ("a",))
    failed, decided = client.decide_stream(name, [bad, SEAT])
    assert (failed.code, decided.option) == ("unknown_resource", "accept")
    with pytest.raises(ApiError, match=r"^unknown_resource: .*'beds'"):
        client.decide(name, bad)


def test_training_takes_a_path_or_an_open_file_and_the_reading_options(client, name, tmp_path):
    (path := tmp_path / "samples.csv.gz").write_bytes(gzip.compress(b"value;seats\n1,234;1\n"))
    assert client.train(name, path, decimal="comma").simulated_value == 1.234
    with path.open("rb") as file:
        job = client.start_training(name, file, decimal="point")
    assert wait_for(lambda: client.training(name, job.id).report).simulated_value == 1234


def test_no_samples_is_not_taken_for_a_wish_to_retrain(client, name):
    with pytest.raises(ApiError, match="no_samples"):
        client.train(name, [])
    assert client.train(name).version == 2


def test_the_async_client_has_the_same_methods_awaited(service, allocator):
    async def arriving():
        for _ in range(5):
            yield SEAT

    async def options():
        async with AsyncClient(service.url, trust_env=False) as client:
            await client.create(name := allocator.name, horizon=100, resources={"seats": 8})
            await client.train(name, [request(option())])
            at_once = await asyncio.gather(*(client.decide(name, SEAT) for _ in range(5)))
            in_turn = [slot async for slot in client.decide_many(name, arriving(), batch_size=2)]
            return [slot.option for slot in (*at_once, *in_turn)]

    assert asyncio.run(options()) == ["accept"] * 8 + [None] * 2


def test_an_admission_is_a_result_whether_it_passes_or_not(client, allocator):
    resources, admission = {"user:*": {"max": 1, "resets": "year"}}, {"use": {"user:{X-User}": 1}}
    assert client.create(allocator.name, resources=resources, admission=admission).admission["use"]
    first, second = (client.admit(allocator.name, {"X-User": "zoë"}) for _ in range(2))
    assert (first.admitted, first.let_through, second.admitted, second.reason) == (
        True,
        False,
        False,
        "exhausted",
    )
    assert second.retry_after_seconds > 0
    assert client.decision(allocator.name, first.id).use == {"user:zoë": 1}
    with pytest.raises(ApiError, match="unfit_header"):
        client.admit(allocator.name)
    assert client.update(allocator.name, admission=None).admission is None
