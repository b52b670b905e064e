import asyncio
import time
from contextlib import contextmanager

import httpx
import pytest

from allotment import ApiError, AsyncClient, Client, Refused
from tests.support.allocators import option, request
from tests.support.waiting import wait_for

FIVE = request(option(seats=5))


class Blocking:
    """An AsyncClient's block, run as a Client's is."""

    def __init__(self, runner, client):
        self._run, self._client = runner.run, client

    @contextmanager
    def hold(self, *arguments, **keywords):
        block = self._client.hold(*arguments, **keywords)
        held = self._run(block.__aenter__())
        try:
            yield held
        except Exception as error:
            if not self._run(block.__aexit__(type(error), error, error.__traceback__)):
                raise
        else:
            self._run(block.__aexit__(None, None, None))


@pytest.fixture(scope="module", params=["sync", "async"])
def client(request, service):
    if request.param == "sync":
        with Client(service.url) as connected:
            yield connected
    else:
        with asyncio.Runner() as runner:
            yield Blocking(runner, connected := AsyncClient(service.url))
            runner.run(connected.close())


@pytest.fixture
def name(allocator):
    return allocator.create({"seats": 9}).unpriced().name


def used(allocator):
    return allocator.status()["ledger"]["resources"]["seats"]["used"]


def open_holds(allocator):
    return allocator.get("decisions", held=True).json()["decisions"]


def test_a_block_holds_and_then_settles_what_it_used_or_else_what_it_held(client, name, allocator):
    with client.hold(name, FIVE) as held:
        assert (held.option, held.let_through, used(allocator)) == ("accept", False, 5)
        assert len(open_holds(allocator)) == 1
        held.used({"seats": 2})
        held.used(value=7)
    assert (held.settlement.use, held.settlement.value) == ({"seats": 2}, 7)
    with client.hold(name, FIVE):
        pass
    assert (used(allocator), open_holds(allocator)) == (7, [])
    with pytest.raises(Refused, match="exhausted: short of seats") as refusal, client.hold(name, FIVE):
        pytest.fail("a refused block must not run")
    assert refusal.value.decision.blocked_by == ["seats"]


@pytest.mark.parametrize("spent", [None, 3])
def test_an_error_gives_back_all_but_what_was_said_to_be_used(client, name, allocator, spent):
    def work():
        with client.hold(name, FIVE) as held:
            if spent:
                held.used({"seats": spent})
            raise KeyError("ours")

    with pytest.raises(KeyError, match="ours"):
        work()
    assert (used(allocator), open_holds(allocator)) == (spent or 0, [])


def test_a_block_that_outlasts_its_hold_is_still_charged(client, name, allocator):
    with client.hold(name, FIVE, hold_seconds=0.05):
        wait_for(lambda: used(allocator) == 0)
    assert used(allocator) == 5


def test_an_id_that_is_used_again_frees_nothing_and_revives_nothing(client, name, allocator):
    with client.hold(name, FIVE | {"id": "a"}):
        pass
    with pytest.raises(KeyError), client.hold(name, FIVE | {"id": "a"}):
        raise KeyError
    assert used(allocator) == 5
    allocator.post("release", {"id": "a"})
    with pytest.raises(Refused, match="released"), client.hold(name, FIVE | {"id": "a"}):
        pytest.fail("its use has gone back")


def test_a_cancelled_task_releases_its_hold(service, name, allocator):
    async def work():
        async with AsyncClient(service.url) as client, client.hold(name, FIVE):
            asyncio.current_task().cancel()
            await asyncio.sleep(60)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(work())
    assert used(allocator) == 0


class GoesDownAfterDeciding(httpx.HTTPTransport):
    def handle_request(self, request):
        if not request.url.path.endswith("/decide"):
            raise httpx.ConnectError("refused")
        return super().handle_request(request)


def test_a_failure_to_end_a_hold_never_hides_the_blocks_error_or_its_finished_work(
    service, name, monkeypatch
):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    one = request(option(seats=1))
    with Client(service.url, transport=GoesDownAfterDeciding()) as client:
        with pytest.raises(KeyError), client.hold(name, one):
            raise KeyError
        with pytest.raises(ApiError, match="unreachable"), client.hold(name, one):
            pass
        with client.with_options(on_outage="refuse").hold(name, one) as held:
            pass
    assert (held.settlement, held.error.code) == (None, "unreachable")
