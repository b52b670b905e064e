"""One allocator cannot starve another, and work that nobody waits for stops."""

import json
import socket
from contextlib import ExitStack

import numpy as np
import pytest

from tests.support.allocators import Allocator, ok, option, request
from tests.support.service import Service
from tests.support.waiting import wait_for


def bids(count):
    return [request(option(value=value, a=1)) for value in np.random.default_rng(0).random(count).tolist()]


@pytest.fixture
def worker(tmp_path, redis_server):
    with Service(
        tmp_path, redis_server.url, "--max-queued-requests", 30_000, "--drain-seconds", 0
    ) as running:
        running.http.timeout = 20
        yield running


def send(callers, worker, path, body):
    """Makes a call and does not wait. Its caller leaves when the stack is closed."""
    caller = callers.enter_context(socket.create_connection(("127.0.0.1", worker.http.base_url.port)))
    sent = json.dumps(body).encode()
    caller.sendall(
        b"POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s"
        % (path.encode(), len(sent), sent)
    )


def slow(new_allocator, worker):
    allocator = new_allocator().through(worker.http).create({"a": 500}, horizon=1000, mode="strict")
    allocator.train(bids(40))
    return allocator


def test_a_flood_for_slow_allocators_leaves_room_for_others_and_ends_with_its_callers(new_allocator, worker):
    flooded = [slow(new_allocator, worker) for _ in range(2)]
    other = new_allocator().through(worker.http).create({"a": 5})
    with ExitStack() as callers:
        for k in range(6):
            send(callers, worker, f"{flooded[k % 2].path}/decide/batch", {"requests": bids(5_000)})
        wait_for(lambda: all(each.ledger()["requests"] for each in flooded))
        assert other.unpriced().batch(bids(3000))[0]["reason"] == "chosen"
        assert slow(new_allocator, worker).decide(option(value=9))["reason"] == "chosen"
    for each in flooded:
        wait_for(lambda each=each: each.post("decide", request()).is_success)  # behind all the rest
        assert each.ledger()["requests"] < 15_000 / 2


def test_backtests_leave_room_for_trainings_and_end_with_their_callers(new_allocator, worker):
    tested = [slow(new_allocator, worker) for _ in range(4)]
    resting = len(worker.descendants())
    with ExitStack() as callers:
        for each in tested:
            send(callers, worker, f"{each.path}/backtest", {"requests": bids(50_000)})
        wait_for(lambda: len(worker.descendants()) >= resting + 2)
        assert ok(tested[0].post("train"))["version"] == 2
    wait_for(lambda: len(worker.descendants()) == resting, seconds=10)


def test_one_allocators_trainings_leave_room_for_anothers(new_allocator, worker):
    greedy, other = slow(new_allocator, worker), Allocator(worker.http, new_allocator().name).create({})
    hurried = {"prefer": "respond-async"}
    statuses = [
        greedy.post("train", {"samples": bids(10_000)}, headers=hurried).status_code for _ in range(17)
    ]
    assert statuses == [202] * 16 + [503]
    ok(other.post("train", {"samples": [request()]}, headers=hurried), 202)
    wait_for(lambda: other.status()["policy"], seconds=20)
