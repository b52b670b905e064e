"""A call whose head repeats skips the HTTP parser, and must be answered as if it had not."""

import json
import socket
import time
from http.client import HTTPResponse

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.allocators import Allocator
from tests.support.service import Service
from tests.support.traffic import seat

ids = st.sampled_from(["a", "b", "c", "d"])
calls = st.one_of(
    st.tuples(st.just("decide"), ids.map(seat).map(json.dumps)),
    st.tuples(st.sampled_from(["settle", "release"]), ids.map(lambda id: json.dumps({"id": id}))),
    st.tuples(
        st.sampled_from(["decide", "settle"]),
        st.sampled_from(["", "{", '{"id":"a","options":[]}', "POST / HTTP/1.1\r\n\r\n"]),
    ),
)


class Wire:
    def __init__(self, service):
        self.socket = socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._file.close()
        self.socket.close()

    def makefile(self, mode):
        """For `HTTPResponse`, which would close the file that the next reply is in."""
        return type(
            "Kept",
            (),
            {"__getattr__": lambda _, name: (lambda: None) if name == "close" else getattr(self._file, name)},
        )()

    def reply(self):
        reply = HTTPResponse(self)
        reply.begin()
        return reply.status, [each for each in reply.getheaders() if each[0] != "date"], reply.read()


def packed(allocator, route, body, more=""):
    headers = f"Host: localhost\r\nContent-Length: {len(body)}\r\n{more}"
    return f"POST {allocator.path}/{route} HTTP/1.1\r\n{headers}\r\n{body}".encode()


@given(
    st.lists(
        st.tuples(calls, st.sampled_from(["whole", "split", "pipelined"]), st.integers(1, 200)),
        min_size=4,
        max_size=16,
    )
)
@settings(max_examples=40)
def test_repeated_heads_get_what_heads_that_never_repeat_do(service, steps):
    def replies(is_varied):
        allocator, found, owed = (
            Allocator(service.http).create({"seats": 2}, learn=True, mode="strict", algorithm="resolve"),
            [],
            0,
        )
        with Wire(service) as wire:
            for number, ((route, body), way, cut) in enumerate(steps):
                data = packed(allocator, route, body, f"X-Trace: {number}\r\n" * is_varied)
                if way == "split":
                    wire.socket.sendall(data[:cut])
                    time.sleep(0.002)
                wire.socket.sendall(data[cut:] if way == "split" else data)
                owed += 1
                if way != "pipelined" or number == len(steps) - 1:
                    found, owed = found + [wire.reply() for _ in range(owed)], 0
        service.http.delete(allocator.path)
        return found

    assert replies(False) == replies(True)


def test_a_key_is_checked_for_each_head_and_a_last_call_is_answered_at_shutdown(tmp_path, redis_server):
    key = "admin-key-0123456789"
    with (
        Service(tmp_path, redis_server.url, env={"ALLOTMENT_ADMIN_KEYS": key}) as service,
        Wire(service) as wire,
    ):
        service.http.headers["authorization"] = f"Bearer {key}"
        allocator = Allocator(service.http).create({"seats": 9}).unpriced()

        def send(key, id):
            wire.socket.sendall(
                packed(allocator, "decide", json.dumps(seat(id)), f"Authorization: Bearer {key}\r\n")
            )

        for id, (given_key, status) in enumerate([(key, 200), ("wrong", 401)] * 3):
            send(given_key, id)
            assert wire.reply()[0] == status
        with redis_server.frozen():
            send(key, "last")
            time.sleep(0.1)
            service.process.terminate()
            time.sleep(0.4)
        status, headers, body = wire.reply()
        assert (status, ("connection", "close") in headers, json.loads(body)["option"]) == (
            200,
            True,
            "accept",
        )
