"""Callers that do as the docs say: they give each request an id, and repeat it until it is answered."""

import itertools
import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

from api.formats.decoding import RequestDecoder
from service.core.limits import Limits
from tests.support.allocators import ok, option, refused, request
from tests.support.waiting import wait_for


def unavailable(response, code="storage_unavailable"):
    """Checks that this is a 503 which says when to try again, and gives its detail."""
    detail = refused(response, 503, code)
    assert int(response.headers["retry-after"]) > 0
    return detail


def answered(call, also=None):
    """Repeats the call through 503s and lost connections. Any status but 200 and `also` fails the test."""

    def attempt():
        try:
            response = call()
        except httpx.TransportError:
            return None
        if response.status_code == 503:
            assert response.json()["code"] in ("storage_unavailable", "overloaded")
            unavailable(response, None)
            return None
        return response

    response = wait_for(attempt)
    return ok(response, also if response.status_code == also else 200)


def seat(id):
    return request(option(seats=1), id=id)


def charge(allocator, id):
    return answered(lambda: allocator.post("decide", seat(id)))


class Load:
    """Decides from several threads until the block is left. By default each call charges one seat."""

    def __init__(self, allocator, callers=4, send=None):
        self._allocator, self._callers = allocator, callers
        self._send = send or (lambda caller, id: charge(allocator, id))
        self._ids = map(f"{uuid.uuid4().hex}-{{}}".format, itertools.count())
        self._stopping = threading.Event()
        self.decisions = []

    def wait_for_more(self, count=20):
        goal = len(self.decisions) + count
        wait_for(lambda: len(self.decisions) >= goal or any(call.done() for call in self._running))

    def check_each_charged_once(self, others=0):
        """Every acknowledged charge is recorded, and the ledger holds those and `others` more."""
        assert {decision["option"] for decision in self.decisions} == {"accept"}
        again = {"requests": [seat(decision["id"]) for decision in self.decisions]}
        replays = answered(lambda: self._allocator.post("decide/batch", again))["decisions"]
        assert replays == [decision | {"replayed": True} for decision in self.decisions]
        assert self._allocator.used("seats") == len(self.decisions) + others

    def _call(self, caller):
        # The pause keeps the decisions within one batch, and leaves the servers some of the processor.
        while not self._stopping.wait(0.01):
            self.decisions.append(self._send(caller, next(self._ids)))

    def __enter__(self):
        self._threads = ThreadPoolExecutor(self._callers)
        self._running = [self._threads.submit(self._call, caller) for caller in range(self._callers)]
        self.wait_for_more()
        return self

    def __exit__(self, kind, *error):
        if kind is None:
            self.wait_for_more()
        self._stopping.set()
        self._threads.shutdown()
        for call in self._running:
            call.result()


def bids(seed, count, worth=1):
    """Requests for one unit of `a`, with ids from 0."""
    values = worth * np.random.default_rng(seed).lognormal(size=count)
    return [request(option(value=value, a=1), id=id) for id, value in enumerate(values.tolist())]


def as_requests(requests):
    return RequestDecoder(Limits()).batch(json.dumps({"requests": requests}).encode())


def feed(allocator, requests, size):
    """Decides in batches, and waits for the refits between them."""
    decisions = []
    for first in range(0, len(requests), size):
        decisions += allocator.batch(requests[first : first + size])
        allocator.learning()
    return decisions
