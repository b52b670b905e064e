"""Deciding, beside the commit that released stored format 1."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_rounds

COMMIT = "64df235"
TARGETS = {"single": 1.0, "batch": 1.25}


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    """Needs the git history. That commit runs on today's packages."""
    (checkout := rig.folder / COMMIT).mkdir()
    archive = subprocess.run(
        ["git", "archive", COMMIT], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=checkout, check=True)
    with rig.service() as ours, rig.service(checkout) as theirs:
        servers = {"now": ours, "then": theirs}
        if theirs.http.get("/v1/allocators/any/learning").json()["code"] == "unknown_allocator":
            raise RuntimeError(f"today's code is running in the place of {COMMIT}")
        for name, server in servers.items():
            prepare(server, name, traffic.spec(), rig.samples(10_000))

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            return decide_rate(rig, servers[name], name, kind, rig.bodies(kind), seconds)

        # Twice the rounds, in turns that mirror each other, since the two are close.
        cases = [(name, kind) for kind in TARGETS for name in (*servers, *reversed(servers))]
        results = in_rounds(cases, run, rounds, seconds)
        for name in servers:
            ours.http.delete(f"/v1/allocators/{name}")
    for kind, target in TARGETS.items():
        yield compared(
            f"Over commit {COMMIT}: {kind}", results["now", kind], results["then", kind], "at least", target
        )
