"""A plain call skips its route, and must be answered as if it had not."""

import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.allocators import Allocator, option, request
from tests.support.service import Service
from tests.support.traffic import seat
from tests.support.wire import Wire, packed

ids = st.sampled_from(["a", "b", "c", "d"])
uses = st.sampled_from([{"seats": 1}, {"seats": 2}, {"beds": 1}])
calls = st.one_of(
    st.tuples(st.just("decide"), ids.map(seat).map(json.dumps)),
    st.tuples(st.sampled_from(["settle", "release"]), ids.map(lambda id: json.dumps({"id": id}))),
    st.tuples(
        st.just("decide/batch"),
        st.lists(st.builds(lambda id, n: request(option(**n), id=id), ids, uses), max_size=3).map(
            lambda requests: json.dumps({"requests": requests})
        ),
    ),
    st.tuples(
        st.sampled_from(["decide", "decide/batch", "settle"]),
        st.sampled_from(["", "{", '{"id":"a","options":[]}', "POST / HTTP/1.1\r\n\r\n"]),
    ),
)


@given(
    st.lists(
        st.tuples(calls, st.sampled_from(["whole", "split", "pipelined"]), st.integers(1, 200)),
        min_size=4,
        max_size=16,
    )
)
@settings(max_examples=40)
def test_the_short_cut_answers_as_the_routes_do(service, steps):
    def replies(header):
        allocator, found, owed = (
            Allocator(service.http).create({"seats": 2}, learn=True, mode="strict", algorithm="resolve"),
            [],
            0,
        )
        with Wire(service) as wire:
            for number, ((route, body), way, cut) in enumerate(steps):
                data = packed(allocator, route, body, header)
                if way == "split":
                    wire.socket.sendall(data[:cut])
                    time.sleep(0.002)
                wire.socket.sendall(data[cut:] if way == "split" else data)
                owed += 1
                if way != "pipelined" or number == len(steps) - 1:
                    found, owed = found + [wire.reply() for _ in range(owed)], 0
        service.http.delete(allocator.path)
        return found

    assert replies("") == replies("Content-Encoding: identity\r\n")  # which is for the routes to read


def test_a_key_is_checked_for_each_call_and_a_last_call_is_answered_at_shutdown(tmp_path, redis_server):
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


@pytest.mark.parametrize("padding_bytes", [0, 100_000, 700_000])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_body_of_any_length_and_framing_is_decided_and_settled(allocator, padding_bytes, is_chunked):
    allocator.create({"seats": 9}).unpriced()
    for route, fields in (("decide", seat("a")), ("settle", {"id": "a", "use": {"seats": 3}})):
        parts = [b" " * padding_bytes, json.dumps(fields).encode()]
        content = iter(parts) if is_chunked else b"".join(parts)
        allocator.http.post(f"{allocator.path}/{route}", content=content).raise_for_status()
    assert allocator.used("seats") == 3
