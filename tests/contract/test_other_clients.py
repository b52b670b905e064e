"""Clients other than httpx: curl, Java's own, raw sockets, and one generated from the OpenAPI document."""

import json
import shutil
import socket
import sys
from pathlib import Path

import pytest

from allotment import Client
from tests.support.allocators import option, request
from tests.support.installing import run

SAMPLES = json.dumps({"samples": [request(option(a=1))] * 3000})

JAVA = """
import java.net.URI;
import java.net.http.*;
import java.nio.file.*;

class Post {
    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newHttpClient();
        var file = Path.of(arguments[1]);
        var bytes = Files.readAllBytes(file);
        var chunked = HttpRequest.BodyPublishers.ofInputStream(() -> new java.io.ByteArrayInputStream(bytes));
        for (var body : java.util.List.of(HttpRequest.BodyPublishers.ofFile(file), chunked)) {
            var call = HttpRequest.newBuilder(URI.create(arguments[0])).POST(body).build();
            System.out.println(client.send(call, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
"""

GENERATED = """
import sys
from generated import *

api = ApiClient(Configuration(host=sys.argv[1]))
allocators, training, decisions = AllocatorsApi(api), TrainingApi(api), DecisionsApi(api)
name = sys.argv[2]
asked = {"id": "first", "options": [{"id": "accept", "value": 5, "use": {"a": 1}}]}
allocators.create_allocator(name, SpecBody.from_dict({"horizon": 2, "resources": {"a": 9, "b": {"max": 1}}}))
print(training.train(name, samples_body=SamplesBody.from_dict({"samples": [asked] * 2})).samples)
print(decisions.decide(name, RequestBody.from_dict(asked)).option)
repeats = [asked, {"id": "first", "options": []}]
batch = decisions.decide_batch(name, BatchBody.from_dict({"requests": repeats}))
print(batch.decisions[0].actual_instance.replayed, batch.decisions[1].actual_instance.error.code)
print(decisions.settle(name, SettleBody.from_dict({"id": "first", "use": {"a": 2}})).use["a"])
print(allocators.read_allocator(name).ledger.resources["a"].remaining)
print(allocators.list_allocators().allocators[0].actual_instance.name != "")
"""


def needs(program):
    return shutil.which(program) or pytest.skip(f"there is no {program}")


def curl(*arguments):
    return run(
        "curl", "--silent", "--show-error", "--fail-with-body", "--noproxy", "*", "--max-time", 30, *arguments
    )


@pytest.mark.parametrize(
    "framing", [(), ("-H", "Transfer-Encoding: chunked"), ("-H", "Expect: 100-continue")]
)
def test_curl_may_offer_http2(allocator, service, tmp_path, framing):
    url = service.url + allocator.create({"a": 10**6}).unpriced().path
    (tmp_path / "samples").write_text(SAMPLES)
    assert (
        json.loads(curl("--http2", *framing, "-d", f"@{tmp_path}/samples", f"{url}/train"))["samples"] == 3000
    )
    twice = curl("--http2", *framing, "-d", json.dumps(request(option(a=1))), *[f"{url}/decide"] * 2)
    assert (twice.count('"chosen"'), allocator.used("a")) == (2, 2)


def test_javas_default_client_is_heard(allocator, service, tmp_path):
    url = service.url + allocator.create({"a": 10**6}).unpriced().path
    (tmp_path / "Post.java").write_text(JAVA)
    (tmp_path / "samples").write_text(SAMPLES)
    needs("javac")
    printed = run("java", tmp_path / "Post.java", f"{url}/train", tmp_path / "samples")
    assert [json.loads(line)["samples"] for line in printed.splitlines()] == [3000, 3000]


def test_a_generated_client_runs_the_main_job(allocator, service, tmp_path):
    needs("java")
    (tmp_path / "openapi.json").write_bytes(service.http.get("/openapi.json").content)
    generate = [Path(sys.executable).with_name("openapi-generator-cli"), "generate", "-i", "openapi.json"]
    run(*generate, "-g", "python", "--package-name", "generated", "-o", ".", cwd=tmp_path)
    printed = run(sys.executable, "-c", GENERATED, service.url, allocator.name, cwd=tmp_path)
    assert printed.replace(".0", "").split() == ["2", "accept", "True", "id_conflict", "2", "7", "True"]


def head(path, *headers):
    return "\r\n".join([f"POST {path} HTTP/1.1", "Host: localhost", *headers, "\r\n"]).encode()


def connected(service):
    return socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=10)


@pytest.mark.parametrize("offer", [(), ("Connection: Upgrade", "Upgrade: h2c")])
def test_a_body_that_never_comes_trains_nothing(allocator, service, offer):
    allocator.create({}).unpriced()
    with connected(service) as connection:
        connection.sendall(head(f"{allocator.path}/train", "Content-Length: 50", *offer))
        connection.settimeout(1)
        with pytest.raises(TimeoutError):
            connection.recv(1)
    assert allocator.train([request()])["version"] == 2


@pytest.mark.parametrize("chunked", [False, True])
def test_a_stream_that_expects_100_continue_gets_it(allocator, service, chunked):
    allocator.create({"a": 1}).unpriced()
    line = json.dumps(request(option(a=1))).encode()
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(line)}"
    with connected(service) as connection, connection.makefile("rb") as reply:
        connection.sendall(head(f"{allocator.path}/decide/stream", framing, "Expect: 100-continue"))
        assert reply.readline() == b"HTTP/1.1 100 Continue\r\n"
        connection.sendall(b"%x\r\n%s\r\n0\r\n\r\n" % (len(line), line) if chunked else line)
        assert b'"chosen"' in next(each for each in reply if b"reason" in each)


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/", "/v1/allocators"])
def test_head_answers_as_get_does_without_the_body(service, path):
    reply = service.http.head(path)
    assert (reply.status_code, reply.content) == (200, b"")
    assert reply.headers["content-type"] == service.http.get(path).headers["content-type"]


def test_the_replay_of_a_released_decision_says_so_everywhere(allocator, service, tmp_path):
    seat = request(option(seat=1), id="A")
    assert "released" not in allocator.create({"seat": 1}).unpriced().batch([seat, seat])[1]
    allocator.post("release", {"id": "A"})
    assert allocator.decide(option(seat=1), id="B")["reason"] == "chosen"

    assert allocator.batch([seat])[0]["released"] is True
    with Client(service.url, trust_env=False) as client:
        assert client.decide(allocator.name, seat).released
        assert not client.decide(allocator.name, seat | {"id": "B"}).released
    (tmp_path / "seat.ndjson").write_text(json.dumps(seat))
    command = [sys.executable, "-m", "allotment", "decide", allocator.name, tmp_path / "seat.ndjson"]
    assert "replayed; released" in run(*command, "--url", service.url, cwd=tmp_path)
    allocator.post("periods", {"period": 2})
    assert allocator.batch([seat | {"period": 1}])[0]["released"] is True
    assert "released" not in allocator.batch([seat, seat])[1]
