import asyncio
import json
import socket
import threading
import time
from contextlib import suppress

import httpx
import pytest

from allotment import ApiError, AsyncClient, Client, Refused

CHOICE = {
    "options": [{"id": "small", "value": 1, "use": {"usd": 1}}, {"id": 7, "value": 2, "use": {"usd": 3}}]
}
PROBLEM = {"status": 503, "code": "storage_unavailable", "detail": "try again"}
DOWN = [httpx.ConnectError("refused"), httpx.Response(503, json=PROBLEM), httpx.Response(502, text="<html>")]


def answering(answer, **options):
    """A client that always gets this answer, and the calls that it makes."""
    calls = []

    def give(call):
        calls.append(call)
        if isinstance(answer, Exception):
            raise answer
        return answer

    return Client("http://scripted.invalid", transport=httpx.MockTransport(give), **options), calls


@pytest.mark.parametrize("answer", DOWN)
def test_a_call_that_is_let_through_takes_its_best_option_and_says_so(answer, caplog):
    client, calls = answering(answer, on_outage="allow", retries=0)
    decision = client.decide("llm", CHOICE)
    assert (decision.option, decision.use, decision.reason) == ("7", {"usd": 3}, "outage")
    assert decision.id == json.loads(calls[0].content)["id"]
    assert "on_outage='allow'" in caplog.text
    with client.hold("llm", CHOICE) as held:
        held.used({"usd": 1})
    assert len(calls) == 2  # the block's end does not wait for the service again
    others = [
        *client.decide_many("llm", [CHOICE]),
        *client.decide_stream("llm", [CHOICE]),
        client.admit("llm"),
    ]
    assert all(each.let_through for each in [decision, held, *others])


@pytest.mark.parametrize("answer", DOWN)
def test_an_outage_refuses_or_raises_as_the_caller_chose(answer):
    client, _ = answering(answer, retries=0)
    refusing = client.with_options(on_outage="refuse")
    decision = refusing.decide("llm", CHOICE)
    assert (decision.option, decision.reason, decision.let_through) == (None, "outage", False)
    assert not refusing.admit("llm").admitted
    with pytest.raises(Refused, match="outage"), refusing.hold("llm", CHOICE):
        pytest.fail("a refused block must not run")
    with pytest.raises(ApiError):
        client.decide("llm", CHOICE)
    with pytest.raises(ApiError):
        refusing.status("llm")


@pytest.mark.parametrize(
    ("answer", "sent"),
    [
        (httpx.Response(401, json=PROBLEM | {"status": 401}), CHOICE),
        (httpx.Response(404, text="another service"), CHOICE),
        (httpx.Response(200, text="another service"), CHOICE),
        (DOWN[0], {"options": "no list"}),
    ],
)
def test_a_mistake_is_never_let_through(answer, sent):
    with pytest.raises(ApiError):
        answering(answer, on_outage="allow", retries=0)[0].decide("llm", sent)


def test_what_a_batch_did_decide_stands():
    refused = {"id": "a", "option": None, "reason": "exhausted", "value": 0, "use": {}, "blocked_by": []}
    slots = [refused | {"period": 1, "policy": 1, "replayed": False}, {"id": "b", "error": PROBLEM}]
    client, _ = answering(httpx.Response(200, json={"decisions": slots}), on_outage="allow", retries=0)
    assert [slot.reason for slot in client.decide_batch("llm", [CHOICE] * 2)] == ["exhausted", "outage"]


@pytest.mark.parametrize(("options", "seconds"), [({"deadline_seconds": 5}, 5), ({"on_outage": "allow"}, 2)])
def test_no_retry_is_waited_for_past_the_deadline(monkeypatch, options, seconds):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    monkeypatch.setattr(time, "monotonic", lambda: sum(waits))
    client, _ = answering(
        httpx.Response(503, json=PROBLEM, headers={"Retry-After": "1"}), retries=99, **options
    )
    with suppress(ApiError):
        client.decide("llm", CHOICE)
    assert 1 < sum(waits) < seconds


@pytest.fixture
def dripping_url():
    """Its answer goes on for as long as the test does, and no single read times out."""
    ended = threading.Event()

    def drip():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\ncontent-length: 1000\r\n\r\n")
            while not ended.wait(0.02):
                connection.sendall(b" ")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=drip, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        ended.set()


def test_the_deadline_ends_an_answer_that_drips(dripping_url):
    with Client(dripping_url, deadline_seconds=0.3) as client, pytest.raises(ApiError, match="unreachable"):
        client.decide("llm", CHOICE)


def test_the_deadline_ends_an_answer_that_drips_in_asyncio_too(dripping_url):
    async def ask():
        async with AsyncClient(dripping_url, deadline_seconds=0.3, on_outage="allow") as client:
            return await client.decide("llm", CHOICE)

    assert asyncio.run(ask()).let_through


@pytest.mark.parametrize(("answer", "attempts"), [(DOWN[0], 2), (DOWN[1], 1), (httpx.ReadError("lost"), 1)])
def test_an_admission_has_no_id_so_it_is_repeated_only_if_it_was_never_sent(answer, attempts):
    client, calls = answering(answer, retries=1, key="secret")
    with pytest.raises(ApiError):
        client.admit("llm")
    assert [call.headers["allotment-key"] for call in calls] == ["secret"] * attempts


@pytest.mark.parametrize("headers", [{"X-User": "a\r\nb"}, {"X User": "a"}, {"Content-Length": "5"}])
def test_a_header_that_cannot_be_sent_is_no_outage(headers):
    with pytest.raises(ValueError, match="header"):
        answering(DOWN[0], on_outage="allow")[0].admit("llm", headers)


@pytest.mark.parametrize("options", [{"on_outage": "open"}, {"deadline_seconds": 0}])
def test_a_wrong_choice_is_refused_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Client(**options)
