"""`paced` over `independent` in batches, where each decision moves the next one's prices."""

import json
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, Server, prepare
from benchmarks.speed.runs import Result, compared, in_rounds

Requests = list[dict[str, Any]]

MODES = ("independent", "paced")
SPOKES, MACHINES = 4, 64


def airline(rng: np.random.Generator) -> tuple[dict[str, Any], Requests]:
    """One hub, eight legs of 38 seats, and cheap fares that book first."""
    requests = []
    for t in range(300):
        origin, destination = rng.choice(SPOKES + 1, 2, replace=False)
        legs = [f"in-{origin}"] * bool(origin) + [f"out-{destination}"] * bool(destination)
        fare = (20 + 7 * origin + 11 * destination) * (8 if rng.random() < t / 600 else 1)
        requests.append(
            {"t": t, "options": [{"id": "sell", "value": int(fare), "use": dict.fromkeys(legs, 1)}]}
        )
    return {"resources": {f"{way}-{k + 1}": 38 for way in ("in", "out") for k in range(SPOKES)}}, requests


def machines(rng: np.random.Generator) -> tuple[dict[str, Any], Requests]:
    """Any job can run on any machine, and machines are ranked alike for all jobs."""
    names = [f"m{k}" for k in range(MACHINES)]
    times = rng.uniform(1, 3_000, (2_048, 1)) * np.sort(rng.uniform(1, 1_000, (2_048, MACHINES)))
    requests = [
        {
            "t": t,
            "options": [{"id": name, "use": {name: each}} for name, each in zip(names, row, strict=True)],
        }
        for t, row in enumerate(times.round(2).tolist())
    ]
    return {"problem": "load_balancing", "resources": {name: {} for name in names}}, requests


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service:
        for make in (airline, machines):
            folder = rig.workloads / make.__name__ if rig.workloads else rig.folder / make.__name__
            if not rig.workloads:
                _write(folder, make(np.random.default_rng(1)), make(np.random.default_rng(2))[1])
            spec = json.loads((folder / "spec.json").read_text())
            lines = (folder / "live-00.ndjson").read_bytes().splitlines()
            for mode in MODES:
                prepare(service, mode, spec | {"mode": mode, "seed": 1}, folder / "samples.ndjson")
            results = in_rounds(MODES, partial(_periods, service, lines), rounds, seconds)
            what = f"`paced` over `independent` on `{make.__name__}`: batch"
            yield compared(what, results["paced"], results["independent"], "at least", 0.4)
        for mode in MODES:
            service.http.delete(f"/v1/allocators/{mode}")


def _write(folder: Path, past: tuple[dict[str, Any], Requests], live: Requests) -> None:
    folder.mkdir()
    (folder / "spec.json").write_text(json.dumps(past[0]))
    for name, requests in (("samples", past[1]), ("live-00", live)):
        (folder / f"{name}.ndjson").write_text("".join(json.dumps(request) + "\n" for request in requests))


def _periods(service: Server, lines: list[bytes], name: str, seconds: int) -> Result:
    """Whole periods, in order and on one connection. Only the batches are timed."""
    path = f"/v1/allocators/{name}"
    bodies = [
        b'{"requests":[%b]}' % b",".join(lines[first : first + 500]) for first in range(0, len(lines), 500)
    ]
    first_period = period = service.http.get(path).json()["period"]
    spent = 0.0
    while spent < seconds:
        started = time.perf_counter()
        for body in bodies:
            service.http.post(f"{path}/decide/batch", content=body).raise_for_status()
        spent += time.perf_counter() - started
        period += 1
        service.http.post(f"{path}/periods", json={"period": period}).raise_for_status()
    return Result((period - first_period) * len(lines) / spent)
