import inspect
import json
import pickle
import subprocess
import sys
from decimal import Decimal

import httpx
import msgspec
import numpy as np
import pytest

from allotment import ApiError, Client
from allotment.client import bodies, replies
from allotment.inputs import recipe
from api.formats.schemas import replies as served

DECISION = {
    "id": "a",
    "option": None,
    "reason": "a new reason",
    "value": 0,
    "use": {},
    "blocked_by": [],
    "period": 1,
    "policy": 1,
    "replayed": False,
    "a_new_field": [1],
}
PROBLEM = {"status": 503, "code": "unavailable", "detail": "try again"}
BUSY = httpx.Response(503, json=PROBLEM, headers={"Retry-After": "2"})
DECIDED = httpx.Response(200, json=DECISION)


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setattr("time.sleep", (waited := []).append)
    return waited


def scripted(*answers, **options):
    """A client that gets these answers in turn and then the last for ever, and the calls that it makes."""
    calls = []

    def answer(call):
        calls.append(call)
        given = answers[min(len(calls), len(answers)) - 1]
        if isinstance(given, Exception):
            raise given
        return given

    return Client("http://scripted.invalid/prefix", transport=httpx.MockTransport(answer), **options), calls


def test_a_retry_carries_the_same_made_id_and_waits_as_long_as_asked(waits):
    client, calls = scripted(BUSY, httpx.ReadTimeout("slow"), httpx.Response(502), DECIDED, key="secret")
    request = {"options": []}
    assert client.decide("hotel", request).reason == "a new reason"
    assert len(calls) == 4
    assert len({json.loads(call.content)["id"] for call in calls}) == 1
    assert request == {"options": []}
    assert 2 < waits[0] < 3
    assert calls[0].url.path == "/prefix/v1/allocators/hotel/decide"
    assert calls[0].headers["authorization"] == "Bearer secret"


@pytest.mark.parametrize(
    ("answer", "code", "status"),
    [
        (httpx.Response(503, json=PROBLEM, headers={"Retry-After": "99999"}), "unavailable", 503),
        (httpx.ConnectError("refused"), "unreachable", None),
        (httpx.Response(504, text="<html>"), "unexpected_reply", 504),
    ],
)
def test_retries_end_in_an_error_that_holds_the_id(answer, code, status, waits):
    client, calls = scripted(answer, retries=2)
    with pytest.raises(ApiError) as caught:
        client.decide("hotel", {"options": []})
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.status, error.ids) == (code, status, (json.loads(calls[0].content)["id"],))
    assert len(calls) == 3
    assert max(waits) <= 10


def test_a_batch_that_failed_in_part_is_sent_again():
    partly = httpx.Response(200, json={"decisions": [DECISION, {"id": "b", "error": PROBLEM}]})
    client, calls = scripted(partly, httpx.Response(200, json={"decisions": [DECISION] * 2}))
    assert [slot.id for slot in client.decide_batch("hotel", [{"options": []}] * 2)] == ["a", "a"]
    assert calls[0].content == calls[1].content


@pytest.mark.parametrize(
    ("answer", "samples", "attempts"),
    [(httpx.ReadError("lost"), list, 1), (BUSY, iter, 1), (BUSY, list, 5), (httpx.ConnectError(""), list, 5)],
)
def test_training_is_repeated_only_if_it_surely_did_not_run_and_can_be_resent_whole(
    answer, samples, attempts
):
    client, calls = scripted(answer)
    with pytest.raises(ApiError):
        client.train("hotel", samples([{"options": []}]))
    assert [call.content for call in calls] == [b'{"options":[]}\n'] * attempts


def test_decimals_and_numpy_numbers_are_sent_as_numbers():
    client, calls = scripted(DECIDED)
    use = {"a": Decimal("100000000000000.000000001"), "b": np.float64(0.5), "c": np.int64(2)}
    client.decide("hotel", {"options": [{"id": 1, "use": use}]})
    assert b'{"a":100000000000000.000000001,"b":0.5,"c":2}' in calls[0].content


@pytest.mark.parametrize("limit", [float("nan"), np.float32("inf"), Decimal("NaN")])
def test_a_limit_that_is_not_a_number_is_never_sent_as_no_limit(limit):
    client, calls = scripted(DECIDED)
    with pytest.raises(ValueError, match=r"resources\.fri\.max: must be a finite number"):
        client.update("hotel", resources={"fri": {"max": limit}})
    assert not calls


def test_a_key_that_cannot_be_a_header_is_refused_without_being_shown():
    with pytest.raises(ValueError, match="printable ASCII") as caught:
        Client(key="sec\nret")
    assert "sec" not in str(caught.value)


def test_a_method_shows_its_own_signature_and_help():
    method = scripted(DECIDED)[0].settle
    assert list(inspect.signature(method).parameters) == ["name", "id", "use", "value", "period", "force"]
    assert "final use" in method.__doc__


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (replies.Allocator, served.AllocatorReply),
        (replies.Balance, served.Balance),
        (replies.Decision, served.DecisionReply),
        (replies.Guarantee, served.Guarantee),
        (replies.Ledger, served.Ledger),
        (replies.Summary, served.AllocatorSummary),
        (replies.TrainingReport, served.TrainingReport),
    ],
)
def test_what_the_command_line_prints_as_json_has_every_field_of_the_api(ours, theirs):
    assert {field.name for field in msgspec.structs.fields(ours)} >= theirs.model_fields.keys()


def test_the_client_knows_every_keyword_of_a_raw_export():
    assert bodies.KEYWORDS == recipe.KEYWORDS


def test_importing_the_client_loads_nothing_of_the_service():
    program = "import sys; from allotment import Client, AsyncClient; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    packages = {module.partition(".")[0] for module in loaded.split()}
    assert "httpx" in packages
    assert not packages & {"numpy", "fastapi", "pydantic", "redis", "api", "service", "storage"}
