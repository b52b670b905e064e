"""Decisions under wrk, beside the baseline. Each round runs every case, so that drift hits all alike."""

import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig, Server, create, finish_load, start_load, train
from storage.keys import keys_of

HORIZON = 2_000_000
# By allocator: its mode, resources and samples.
ALLOCATORS = {
    "independent": ("independent", 50, 10_000),
    "paced": ("paced", 50, 10_000),
    "wide": ("independent", 10_000, 10_000),
    "deep": ("independent", 50, 1_000_000),
    "independent-learn": ("independent", 50, 10_000),
    "paced-learn": ("paced", 50, 10_000),
}
# By kind of call: its route, its decisions and how many connections send it.
KINDS = {
    "alone": ("decide", 1, 1),
    "single": ("decide", 1, 64),
    "batch": ("decide/batch", 500, 8),
    "stream": ("decide/stream", 2_000, 4),
}
CASES = [
    # Short turns, since the two are close and a shared machine's speed drifts within seconds.
    *(("baseline", "alone"), ("independent", "alone")) * 3,
    ("baseline", "single"),
    *((name, kind) for kind in ("single", "batch") for name in ALLOCATORS),
    ("independent", "stream"),
]


class Result(NamedTuple):
    rate: float
    median_ms: float
    p99_ms: float
    redis_us: float = 0.0
    accepted_share: float = 0.0
    learning_mb: float = 0.0


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    results: defaultdict[tuple[str, str], list[Result]] = defaultdict(list)
    with rig.service() as service, rig.baseline() as baseline:
        for name, (mode, resources, samples) in ALLOCATORS.items():
            create(service, name, traffic.spec(resources, HORIZON, mode) | {"learn": name.endswith("-learn")})
            train(service, name, rig.samples(samples, resources, HORIZON))
        for round in range(rounds + 1):
            for name, kind in CASES:
                result = _run(
                    rig,
                    baseline if name == "baseline" else service,
                    name,
                    kind,
                    seconds if round and kind != "alone" else 1,
                )
                if round:  # the first only warms up
                    results[name, kind].append(result)
        for name in ALLOCATORS:
            service.http.delete(f"/v1/allocators/{name}")
    yield from _figures(results)


def _run(rig: Rig, server: Server, name: str, kind: str, seconds: int) -> Result:
    route, size, connections = KINDS[kind]
    rig.settle_down()
    if name == "baseline":
        load = finish_load(start_load(server, "/check/any", rig.bodies(kind, 50), connections, seconds))
        return Result(load.calls / load.seconds, load.median_ms, load.p99_ms)
    path, bodies = f"/v1/allocators/{name}", rig.bodies(kind, ALLOCATORS[name][1], size)
    cpu_before = rig.counter("used_cpu_sys", "used_cpu_user")
    load = finish_load(start_load(server, f"{path}/{route}", bodies, connections, seconds))
    server.http.post(f"{path}/decide", json={"options": []})  # waits for what is still queued
    cpu_seconds = rig.counter("used_cpu_sys", "used_cpu_user") - cpu_before
    status = server.http.get(path).json()
    ledger = status["ledger"]
    if ledger["requests"] < load.calls * size:
        raise RuntimeError(f"{name} {kind}: the ledger has fewer decisions than were answered")
    _wait_for_refits(server, path)
    keys = keys_of(name)
    learning_bytes = sum(rig.memory_bytes(key) for key in (keys.kept, keys.refit))
    for ahead in (1, 2):  # fresh budgets, and no records left for the next case to free
        server.http.post(f"{path}/periods", json={"period": status["period"] + ahead}).raise_for_status()
    _wait_for_refits(server, path)
    each = (
        1e6 * cpu_seconds / ledger["requests"],
        ledger["accepted"] / ledger["requests"],
        learning_bytes / 1e6,
    )
    return Result(load.calls * size / load.seconds, load.median_ms, load.p99_ms, *each)


def _wait_for_refits(server: Server, path: str) -> None:
    """Or they would take a core from the next case."""
    for _ in range(600):
        if not server.http.get(f"{path}/learning").json()["refitting"]:
            return
        time.sleep(0.1)
    raise RuntimeError(f"{path} has been refitting for a minute")


def _figures(results: dict[tuple[str, str], list[Result]]) -> Iterator[Figure]:
    def compared(
        what: str, field: str, case: tuple[str, str], other: tuple[str, str], bound: str, target: float
    ) -> Figure:
        ours, theirs = ([getattr(result, field) for result in results[each]] for each in (case, other))
        show = "{:,.0f} against {:,.0f} a second" if field == "rate" else "{:.2f} against {:.2f} ms"
        return Figure(what, ratios(ours, theirs), bound, target, show.format(median(ours), median(theirs)))

    baseline, single, batch = ("baseline", "single"), ("independent", "single"), ("independent", "batch")
    yield compared(
        "Single, 64 connections: rate over the baseline's", "rate", single, baseline, "at least", 2
    )
    yield compared("The same: p99 over the baseline's", "p99_ms", single, baseline, "under", 1)
    alone = ("independent", "alone"), ("baseline", "alone")
    yield compared(
        "Single, 1 connection: median latency over the baseline's", "median_ms", *alone, "at most", 1
    )
    yield compared("Batches of 500: rate over the baseline's", "rate", batch, baseline, "at least", 20)
    yield compared(
        "Stream: rate over the baseline's", "rate", ("independent", "stream"), baseline, "at least", 20
    )
    for name, what, target in (
        ("paced", "`paced` over `independent`", 0.7),
        ("wide", "10,000 resources over 50", 0.8),
        ("deep", "1,000,000 samples over 10,000", 0.8),
    ):
        for kind in ("single", "batch"):
            yield compared(f"{what}: {kind}", "rate", (name, kind), ("independent", kind), "at least", target)
    for mode in ("independent", "paced"):
        for kind in ("single", "batch"):
            learning = (f"{mode}-learn", kind)
            yield compared(
                f"`{mode}` with `learn` over without: {kind}", "rate", learning, (mode, kind), "at least", 0.8
            )
        memory = [result.learning_mb for result in results[learning]]
        yield Figure(
            f"`{mode}` with `learn`: Redis memory for it, MB",
            memory,
            note="kept requests and the refit's policy",
        )
    for kind in ("single", "batch"):
        rounds = results["independent", kind]
        note = f"{median(result.accepted_share for result in rounds):.0%} accepted"
        yield Figure(
            f"Redis CPU for a decision, µs: {kind}", [result.redis_us for result in rounds], note=note
        )
