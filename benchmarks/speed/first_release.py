"""Deciding, beside the commit that released stored format 1."""

from collections.abc import Iterator

from benchmarks.speed import traffic
from benchmarks.speed.commits import FIRST_RELEASE, checkout
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_rounds

TARGETS = {"single": 1.0, "batch": 1.25}


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as ours, rig.service(checkout(FIRST_RELEASE, rig.folder)) as theirs:
        servers = {"now": ours, "then": theirs}
        if theirs.http.get("/v1/allocators/any/learning").json()["code"] == "unknown_allocator":
            raise RuntimeError(f"today's code is running in the place of {FIRST_RELEASE}")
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
            f"Over commit {FIRST_RELEASE}: {kind}",
            results["now", kind],
            results["then", kind],
            "at least",
            target,
        )
