"""One run of wrk against one allocator, and rounds of such runs."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import KINDS, Rig, Server, finish_load, start_load
from benchmarks.speed.traffic import Shape
from storage.keys import keys_of

Case = TypeVar("Case", bound=Hashable)
_USUAL = Shape()


class Result(NamedTuple):
    rate: float
    median_ms: float = 0.0
    p99_ms: float = 0.0
    redis_us: float = 0.0
    accepted_share: float = 0.0
    learning_mb: float = 0.0


def in_rounds(
    cases: Iterable[Case], run: Callable[[Case, int], Result], rounds: int, seconds: int
) -> Mapping[Case, list[Result]]:
    """Each round runs every case, so that the machine's drift hits all alike. A first one only warms up."""
    results: defaultdict[Case, list[Result]] = defaultdict(list)
    for round in range(rounds + 1):
        for case in cases:
            result = run(case, seconds if round else 1)
            if round:
                results[case].append(result)
    return results


def in_turns(
    names: Sequence[str], kinds: Sequence[str], run: Callable[[tuple[str, str], int], Result], rounds: int
) -> Mapping[tuple[str, str], list[Result]]:
    """For cases that are close: short turns that mirror each other, since the machine drifts in seconds."""
    return in_rounds([(name, kind) for kind in kinds for name in (*names, *reversed(names))], run, rounds, 1)


def compared(
    what: str,
    ours: list[Result],
    theirs: list[Result],
    bound: str = "",
    target: float = 0,
    field: str = "rate",
) -> Figure:
    above, below = ([getattr(result, field) for result in each] for each in (ours, theirs))
    show = "{:,.0f} against {:,.0f} a second" if field == "rate" else "{:.2f} against {:.2f} ms"
    return Figure(what, ratios(above, below), bound, target, show.format(median(above), median(below)))


def check_rate(
    rig: Rig, baseline: Server, kind: str, seconds: int, path: str = "/check/any", shape: Shape = _USUAL
) -> Result:
    rig.settle_down()
    load = finish_load(start_load(baseline, path, rig.bodies(kind, shape), KINDS[kind].connections, seconds))
    return Result(load.calls / load.seconds, load.median_ms, load.p99_ms)


def decide_rate(rig: Rig, server: Server, name: str, kind: str, bodies: Path, seconds: int) -> Result:
    """The allocator must be at the start of a period, and is left at the start of another."""
    (route, size, connections), path = KINDS[kind], f"/v1/allocators/{name}"
    rig.settle_down()
    cpu_before = rig.cpu_seconds()
    load = finish_load(start_load(server, f"{path}/{route}", bodies, connections, seconds))
    server.http.post(f"{path}/decide", json={"options": []})  # waits for what is still queued
    cpu_seconds = rig.cpu_seconds() - cpu_before
    status = server.http.get(path).json()
    requests, accepted = status["ledger"]["requests"], status["ledger"]["accepted"]
    if requests < load.calls * size:
        raise RuntimeError(f"{name} {kind}: the ledger has fewer decisions than were answered")
    _wait_for_refits(server, path)
    learning_bytes = sum(rig.memory_bytes(key) for key in (keys_of(name).kept, keys_of(name).refit))
    start_afresh(server, name)
    each = 1e6 * cpu_seconds / requests, accepted / requests, learning_bytes / 1e6
    return Result(load.calls * size / load.seconds, load.median_ms, load.p99_ms, *each)


def start_afresh(server: Server, name: str) -> None:
    """With fresh budgets, and no records left for the next case to free."""
    path = f"/v1/allocators/{name}"
    period = server.http.get(path).json()["period"]
    for ahead in (1, 2):
        server.http.post(f"{path}/periods", json={"period": period + ahead}).raise_for_status()
    _wait_for_refits(server, path)


def _wait_for_refits(server: Server, path: str) -> None:
    """Or they would take a core from the next case."""
    for _ in range(600):
        if not server.http.get(f"{path}/learning").json().get("refitting"):
            return
        time.sleep(0.1)
    raise RuntimeError(f"{path} has been refitting for a minute")
