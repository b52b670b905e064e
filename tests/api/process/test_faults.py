import json
import os
import signal
import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from tests.support.allocators import ok, option, request
from tests.support.proxy import Proxy
from tests.support.service import Service, command_of, wait_until_gone
from tests.support.traffic import answered, seat, unavailable
from tests.support.waiting import wait_for

# One linear program for each sample: this goes on until it is killed.
SLOW_SAMPLES = {"samples": [request(option(value=k + 1, seats=1)) for k in range(5000)]}
ASYNC = {"Prefer": "respond-async"}


@pytest.fixture(scope="module")
def proxy(redis_server):
    with Proxy(redis_server.port) as running:
        yield running


@contextmanager
def serving(folder, proxy, workers):
    """Afterwards no process and no temporary file of the service may be left."""
    with tempfile.TemporaryDirectory() as temporary:
        flags = ("--redis-timeout-seconds", 120, *(("--workers", workers) if workers > 1 else ()))
        with Service(folder, proxy.url, *flags, env={"TMPDIR": temporary}) as service:
            yield service
        assert list(Path(temporary).iterdir()) == []


@pytest.fixture(scope="module")
def pair(proxy, tmp_path_factory):
    with serving(tmp_path_factory.mktemp("pair"), proxy, workers=2) as service:
        yield service


@pytest.fixture
def seats(allocator):
    return allocator.create({"seats": 10}).unpriced()


def connect(service):
    return socket.create_connection(("127.0.0.1", httpx.URL(service.url).port))


def check_read_and_released(allocator, id):
    assert answered(lambda: allocator.get(f"decisions/{id}"))["use"] == {"seats": 1}
    assert allocator.used("seats") == 1
    answered(lambda: allocator.post("release", {"id": id}))
    assert allocator.used("seats") == 0


def test_a_caller_that_leaves_after_the_commit_can_read_and_release_its_decision(pair, proxy, seats):
    body, left = json.dumps(seat("left")), threading.Event()
    with connect(pair) as caller:
        proxy.drop_reply_to(b"left", then=lambda: (caller.close(), left.set()))
        head = f"POST {seats.path}/decide HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
        caller.sendall((head + body).encode())
        wait_for(left.is_set)
    check_read_and_released(seats.through(pair.http), "left")


def test_a_check_whose_reply_from_redis_is_lost_is_charged_once(pair, proxy, allocator):
    allocator.create({"user:*": 1}, admission={"use": {"user:{X-User}": 1}})
    sprung = proxy.sprung
    proxy.drop_reply_to(b"user:unlucky")
    reply = allocator.through(pair.http).post("admit", headers={"X-User": "unlucky"})
    assert (reply.status_code, proxy.sprung, allocator.ledger()["requests"]) == (200, sprung + 1, 1)


def trainers(service):
    """Each training's process, and the worker that it belongs to."""
    return [
        (child, worker)
        for worker in service.workers()
        for forker in worker.children()
        if "forkserver" in command_of(forker)
        for child in forker.children()
    ]


def test_a_training_whose_process_is_killed_fails_and_changes_nothing(pair, redis_server, allocator):
    allocator = allocator.through(pair.http).create({"seats": 1000}, 2000, algorithm="krtv").unpriced()
    stored = redis_server.dump(allocator.name)
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(allocator.post, "train", SLOW_SAMPLES)
        wait_for(lambda: trainers(pair))[0][0].kill()
        unavailable(call.result(), "training_interrupted")
    assert redis_server.dump(allocator.name) == stored

    job = allocator.post("train", SLOW_SAMPLES, headers=ASYNC).headers["location"]
    wait_for(lambda: trainers(pair))[0][0].kill()
    check_failed(pair, job)
    assert allocator.decide()["policy"] == 1


def check_failed(service, job):
    wait_for(lambda: answered(lambda: service.http.get(job))["state"] != "running")
    assert ok(service.http.get(job))["error"]["code"] == "training_interrupted"


def test_a_killed_worker_loses_no_decision_and_leaves_no_training_behind(
    pair, proxy, redis_server, seats, new_allocator
):
    training = new_allocator().through(pair.http).create({"seats": 1000}, 2000, algorithm="krtv").unpriced()
    stored = redis_server.dump(training.name)
    job = training.post("train", SLOW_SAMPLES, headers=ASYNC).headers["location"]
    wait_for(lambda: trainers(pair))
    workers = pair.workers()
    processes = [process for worker in workers for process in (worker, *worker.children(recursive=True))]

    proxy.drop_reply_to(b"orphan", then=lambda: [worker.kill() for worker in workers])
    with pytest.raises(httpx.TransportError):
        seats.through(pair.http).post("decide", seat("orphan"))
    wait_until_gone(processes)
    check_read_and_released(seats.through(pair.http), "orphan")

    check_failed(pair, job)
    after = redis_server.dump(training.name)
    assert redis_server.client.ttl(jobs := f"allotment:{{{training.name}}}:jobs".encode()) > 0
    assert after == stored | {jobs: after[jobs]}
    assert training.decide()["policy"] == 1


def is_refusing(service):
    try:
        connect(service).close()
    except ConnectionError:
        return True
    return False


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("how", ["sigterm", "ctrl_c"])
def test_stopping_drains_the_calls_in_flight_and_exits_with_zero(tmp_path, proxy, seats, workers, how):
    committed, may_answer = threading.Event(), threading.Event()
    with serving(tmp_path, proxy, workers) as service, ThreadPoolExecutor(1) as thread:
        proxy.drop_reply_to(b"in-flight", then=lambda: (committed.set(), may_answer.wait(60)))
        call = thread.submit(seats.through(service.http).post, "decide", seat("in-flight"))
        wait_for(committed.is_set)
        processes = service.descendants()
        if how == "sigterm":
            service.process.terminate()
        else:
            os.killpg(service.process.pid, signal.SIGINT)
        wait_for(lambda: is_refusing(service))
        may_answer.set()
        assert ok(call.result())["option"] == "accept"
        assert service.process.wait(60) == 0
    wait_until_gone(processes)
    assert seats.used("seats") == 1
    assert "Traceback" not in service.log_file.read_text()
