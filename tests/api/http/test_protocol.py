"""No caller may hold a worker's memory or a connection for ever, and no honest one is cut off."""

import json
import select
import sys
import time

import pytest

from tests.support.allocators import Allocator
from tests.support.service import Service
from tests.support.traffic import seat
from tests.support.wire import Wire, packed

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
LONG = b"x" * 3_000_000
BODY_PAUSE_SECONDS = 3
_IMPATIENT = f"""
import api.http.protocol, allotment.cli
api.http.protocol.BODY_PAUSE_SECONDS = {BODY_PAUSE_SECONDS}
allotment.cli.main()
"""


@pytest.fixture(scope="module")
def hasty(tmp_path_factory, redis_server):
    """Gives a head, and an idle connection, one second."""
    folder, program = tmp_path_factory.mktemp("hasty"), [sys.executable, "-c", _IMPATIENT]
    with Service(folder, redis_server.url, "--keep-alive-seconds", 1, program=program) as running:
        yield running
        assert [line for line in running.logs() if line["level"] == "ERROR"] == []


@pytest.fixture
def seats(hasty):
    allocator = Allocator(hasty.http).create({"seats": 9999}).unpriced()
    yield allocator
    hasty.http.delete(allocator.path)


@pytest.fixture
def wire(hasty, seats):
    with Wire(hasty) as connected:
        yield connected


def deciding(allocator, id):
    return packed(allocator, "decide", json.dumps(seat(id)))


def chunked_head(allocator, route):
    return packed(allocator, route, "").replace(b"Content-Length: 0", b"Transfer-Encoding: chunked")


def chunk(id):
    line = json.dumps(seat(id)).encode() + b"\n"
    return b"%x\r\n%b\r\n" % (len(line), line)


BAD_HEADS = {
    "one long header": (HEALTH + b"X-Long: %b\r\n\r\n" % LONG, 431, "head_too_large"),
    "many headers": (HEALTH + b"X-Many: 1\r\n" * 300_000 + b"\r\n", 431, "head_too_large"),
    "a header with no end": (HEALTH + LONG, 431, "head_too_large"),
    "a long URL": (b"GET /%b HTTP/1.1\r\nHost: localhost\r\n\r\n" % LONG, 431, "head_too_large"),
    "blank lines": (b"\r\n" * 1_000_000, 431, "head_too_large"),
    "no host": (b"GET /healthz HTTP/1.1\r\n\r\n", 400, "malformed_http"),
    "two hosts": (HEALTH + b"Host: localhost\r\n\r\n", 400, "malformed_http"),
    "not HTTP": (b"hello\r\n\r\n", 400, "malformed_http"),
}


@pytest.mark.parametrize("calls_before", [0, 3])
@pytest.mark.parametrize("kind", BAD_HEADS)
def test_a_bad_head_is_refused_after_the_calls_before_it_are_answered(wire, seats, kind, calls_before):
    head, *refusal = BAD_HEADS[kind]
    wire.socket.sendall(b"".join(deciding(seats, id) for id in range(calls_before)) + head)
    assert [wire.reply()[0] for _ in range(calls_before)] == [200] * calls_before
    assert wire.refusal() == tuple(refusal)


def test_the_limit_is_for_each_head_and_not_for_the_connection(wire, seats):
    def padded(size_bytes):
        return (HEALTH + b"X-Pad: ").ljust(size_bytes - 4, b"x") + b"\r\n\r\n"

    wire.socket.sendall(b"".join(deciding(seats, id) for id in range(400)) + padded(30_000) * 5)
    assert {wire.reply()[0] for _ in range(405)} == {200}
    wire.socket.sendall(padded(65_536))
    assert wire.reply()[0] == 200
    wire.socket.sendall(padded(65_537))
    assert wire.refusal() == (431, "head_too_large")


def test_a_probe_in_http_1_0_needs_no_host(wire):
    wire.socket.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
    assert wire.reply()[0] == 200


@pytest.mark.parametrize("route", ["decide", "decide?explain=true"])
@pytest.mark.parametrize("calls_before", [0, 1])
def test_endless_trailers_are_refused_and_charge_nothing(wire, seats, route, calls_before):
    call = chunked_head(seats, route) + chunk("a") + b"0\r\nX-Trailer: " + LONG
    wire.socket.sendall(deciding(seats, "before") * calls_before + call)
    assert [wire.reply()[0] for _ in range(calls_before)] == [200] * calls_before
    assert wire.refusal() == (431, "head_too_large")
    assert seats.used("seats") == calls_before


def test_a_trailer_is_not_taken_for_a_header(wire, seats):
    call = chunked_head(seats, "decide?explain=true") + chunk("a")
    wire.socket.sendall(call + b"0\r\nContent-Encoding: gzip\r\n\r\n")
    assert wire.reply()[0] == 200


def test_a_head_that_stalls_or_trickles_runs_out_of_time_and_so_does_silence(hasty):
    with Wire(hasty) as silent, Wire(hasty) as stalled, Wire(hasty) as trickling, Wire(hasty) as later:
        stalled.socket.sendall(HEALTH)
        later.socket.sendall(HEALTH + b"\r\n" + HEALTH)
        trickling.socket.sendall(HEALTH)
        for _ in range(100):
            if select.select([trickling.socket], [], [], 0.1)[0]:
                break
            trickling.socket.sendall(b"X-More: 1\r\n")
        else:
            pytest.fail("the head was still being read")
        assert later.reply()[0] == 200
        assert {each.refusal() for each in (stalled, trickling, later)} == {(408, "too_slow")}
        assert silent.is_closed()


def test_a_late_body_is_read_and_only_one_of_stated_length_must_come_in_time(hasty, seats):
    with Wire(hasty) as late, Wire(hasty) as never, Wire(hasty) as stream:
        for id in "ab":
            late.socket.sendall(deciding(seats, id))
            assert late.reply()[0] == 200
        late.socket.sendall(deciding(seats, "c")[:-5])
        never.socket.sendall(deciding(seats, "d")[:-5])
        stream.socket.sendall(chunked_head(seats, "decide/stream") + chunk("e"))
        time.sleep(1.5)
        late.socket.sendall(deciding(seats, "c")[-5:])
        assert late.reply()[0] == 200
        assert never.refusal() == (408, "too_slow")
        time.sleep(0.5)
        stream.socket.sendall(chunk("f") + b"0\r\n\r\n")
        assert [json.loads(line)["id"] for line in stream.reply()[2].splitlines()] == ["e", "f"]
    assert seats.used("seats") == 5


def test_a_call_that_is_refused_early_cannot_keep_its_connection_by_sending_on(wire, seats):
    wire.socket.sendall(chunked_head(seats, "nowhere"))
    assert wire.reply()[0] == 404
    wire.socket.sendall(chunk("a"))
    assert wire.is_closed()


def test_time_spent_waiting_for_an_answer_is_not_held_against_the_caller(wire, seats, redis_server):
    following = deciding(seats, "b")
    with redis_server.frozen():
        wire.socket.sendall(deciding(seats, "a") + following[:20])
        time.sleep(1.3)
    assert wire.reply()[0] == 200
    wire.socket.sendall(following[20:])
    assert wire.reply()[0] == 200


def test_pipelined_calls_are_read_no_faster_than_they_are_answered(wire):
    calls = (HEALTH + b"X-Pad: %b\r\n\r\n" % LONG[:30_000]) * 3_000
    wire.socket.setblocking(False)
    sent_bytes = answered = 0
    while answered < 300:
        readable, writable, _ = select.select([wire.socket], [wire.socket], [], 30)
        sent_bytes += wire.socket.send(memoryview(calls)[sent_bytes:]) if writable else 0
        answered += wire.socket.recv(2**20).count(b" 200 ") if readable else 0
    assert sent_bytes < len(calls) / 2
