"""Training: against one LP, as the samples grow, beside live decisions, and a new worker's first load."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import msgspec
import psutil

from api.formats.parsing import validate
from api.formats.readers import Reading
from api.formats.schemas.specs import SpecBody
from benchmarks.speed import traffic
from benchmarks.speed.commits import LAST_RELEASE, checkout
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig, Server, create, finish_load, start_load, train
from service.allocators.archive import SERVING
from service.core.limits import Limits
from service.core.samples import gather_samples
from service.paper.algorithm1_simulate import simulate
from service.solvers import lp
from storage.codec import Manifest
from storage.keys import keys_of

RESOURCES = 200
SHAPE = traffic.Shape(RESOURCES)
SIZES = (10_000, 100_000, 1_000_000)
WAITING_CALLS = 32
QUIET_SECONDS = 10


def simulation(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    spec = validate(SpecBody, traffic.spec(RESOURCES, 100_000), Limits()).to_spec()
    with rig.samples(spec.horizon, SHAPE, spec.horizon).open("rb") as file:
        samples = gather_samples(Reading(file, "ndjson", spec, Limits()), spec).batch
    ours, theirs = [], []
    for _ in range(min(rounds, 3)):
        started = time.perf_counter()
        simulate(spec, samples, lambda share: None)
        between = time.perf_counter()
        if lp.solve(spec.problem, samples, spec.upper).status != "optimal":
            raise RuntimeError("HiGHS did not solve the LP")
        ours.append(between - started)
        theirs.append(time.perf_counter() - between)
    note = f"{median(theirs):.1f} against {median(ours):.2f} s"
    yield Figure(
        "HiGHS's time for one LP of 100,000 samples, over the simulation's",
        ratios(theirs, ours),
        "at least",
        20,
        note,
    )


def scaling(rig: Rig, rounds: int, seconds: int, has_outcomes: bool = False) -> Iterator[Figure]:
    times: dict[int, list[float]] = {size: [] for size in SIZES}
    peaks: dict[int, list[float]] = {size: [] for size in SIZES}
    with rig.service() as service:
        for size in (SIZES[0], *SIZES * min(rounds, 3)):
            create(service, "scaled", traffic.spec(RESOURCES, size))
            samples = rig.samples(size, SHAPE._replace(has_outcomes=has_outcomes), size)
            rig.settle_down()
            with _PeakMemory(service.process) as peak:
                started = time.perf_counter()
                train(service, "scaled", samples)
                times[size].append(time.perf_counter() - started)
            peaks[size].append(peak.gigabytes)
        service.http.delete("/v1/allocators/scaled")
    del times[SIZES[0]][0], peaks[SIZES[0]][0]  # that one also started the server that forks the children
    kind = " with outcomes" * has_outcomes
    for what, by_size, unit in (("time", times, "s"), ("memory", peaks, "GB")):
        for small, large in pairwise(SIZES):
            note = f"{median(by_size[large]):.2f} against {median(by_size[small]):.2f} {unit}"
            name = f"Training{kind}, {large:,} samples over {small:,}: {what}"
            yield Figure(name, ratios(by_size[large], by_size[small]), "at most", 12, note)
    yield Figure(
        f"Training{kind}: the service's peak memory at 1,000,000 samples, GB",
        peaks[SIZES[-1]],
        "at most",
        1.5,
    )


def beside_last_release(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    size = SIZES[1]
    cases = {"": ("independent", False), ", paced": ("paced", False), ", with outcomes": ("paced", True)}
    with rig.service() as ours, rig.service(checkout(LAST_RELEASE, rig.folder)) as theirs:
        for kind, (mode, has_outcomes) in cases.items():
            samples = rig.samples(size, SHAPE._replace(has_outcomes=has_outcomes), size)
            times: dict[str, list[float]] = {"ours": [], "theirs": []}
            for _ in range(min(rounds, 3) + 1):  # the first also starts the server that forks the children
                for name, service in (("ours", ours), ("theirs", theirs)):
                    create(service, name, traffic.spec(RESOURCES, size, mode))
                    started = time.perf_counter()
                    train(service, name, samples)
                    times[name].append(time.perf_counter() - started)
                    service.http.delete(f"/v1/allocators/{name}")
            new, old = times["ours"][1:], times["theirs"][1:]
            note = f"{median(new):.2f} against {median(old):.2f} s"
            yield Figure(
                f"Training on {size:,} samples{kind}, over {LAST_RELEASE}",
                ratios(new, old),
                "at most",
                1.5,
                note,
            )


def serving(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    p99s, quiet_p99s, first_seconds, loads = [], [], [], []
    with rig.service() as service:
        create(service, "busy", traffic.spec(RESOURCES, SIZES[-1]))
        train(service, "busy", rig.samples(SIZES[0], SHAPE, SIZES[-1]))
        samples, bodies = rig.samples(SIZES[-1], SHAPE, SIZES[-1]), rig.bodies("single", SHAPE)
        os.sync()  # or the disk would be busy with the files just made
        for _ in range(min(rounds, 3)):
            rig.settle_down()
            load = partial(start_load, service, "/v1/allocators/busy/decide", bodies, 8, pause_ms=10)
            quiet_p99s.append(finish_load(load(seconds=QUIET_SECONDS)).p99_ms)
            wrk = load(seconds=900)
            try:
                train(service, "busy", samples)
            finally:
                p99s.append(finish_load(wrk, early=True).p99_ms)
        for _ in range(rounds):
            rig.settle_down()
            with rig.service() as newcomer:
                sent_before = rig.counter("total_net_output_bytes")
                first_seconds.append(_first_decisions(newcomer))
                loads.append((rig.counter("total_net_output_bytes") - sent_before) / _serving_bytes(rig))
        service.http.delete("/v1/allocators/busy")
    yield Figure(
        "p99 of decide during a training on 1,000,000 samples, ms", p99s, "under", 50, "8 connections"
    )
    yield Figure("The same load with no training, ms", quiet_p99s, note="mostly the disk's stalls in fsync")
    note = f"the last of {WAITING_CALLS} calls at once"
    yield Figure("A new worker's first decisions on that policy, s", first_seconds, "under", 1, note)
    yield Figure("Bytes that it read from Redis, over the policy's", loads, "under", 2)


def _first_decisions(server: Server) -> float:
    def decide(body: bytes) -> None:
        server.http.post("/v1/allocators/busy/decide", content=body).raise_for_status()

    bodies = list(traffic.requests(WAITING_CALLS, SHAPE, seed=3))
    with ThreadPoolExecutor(WAITING_CALLS) as pool:
        started = time.perf_counter()
        list(pool.map(decide, bodies))
        return time.perf_counter() - started


def _serving_bytes(rig: Rig) -> int:
    stored: Any = rig.redis.hget(keys_of("busy").policy, "manifest")
    arrays = msgspec.json.decode(stored, type=Manifest).arrays
    return max(placed.span()[1] for name, placed in arrays.items() if name.startswith(SERVING))


class _PeakMemory:
    """Of a process and all below it, sampled every 20 ms. Shared pages count in each, so it errs high."""

    def __init__(self, root: psutil.Process) -> None:
        self._root, self._done = root, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self.gigabytes = 0.0

    def _watch(self) -> None:
        while not self._done.wait(0.02):
            with suppress(psutil.NoSuchProcess):
                family = [self._root, *self._root.children(recursive=True)]
                self.gigabytes = max(self.gigabytes, sum(each.memory_info().rss for each in family) / 1e9)

    def __enter__(self) -> "_PeakMemory":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()
