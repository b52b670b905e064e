"""Deciding, beside the commits of earlier releases."""

from collections.abc import Iterator

from benchmarks.speed import traffic
from benchmarks.speed.commits import FIRST_RELEASE, LAST_RELEASE, checkout
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_turns
from storage.keys import keys_of

TARGETS = {
    FIRST_RELEASE: {"single": 1.0, "batch": 1.25},
    LAST_RELEASE: {"single": 0.9, "batch": 0.9},
}


def measure(commit: str, rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as ours, rig.service(checkout(commit, rig.folder)) as theirs:
        servers = {"now": ours, "then": theirs}
        for name, server in servers.items():
            prepare(server, name, traffic.spec(), rig.samples(10_000))
        if len({rig.redis.hget(keys_of(name).meta, "format") for name in servers}) == 1:
            raise RuntimeError(f"today's code is running in the place of {commit}")

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            return decide_rate(rig, servers[name], name, kind, rig.bodies(kind), seconds)

        results = in_turns(list(servers), list(TARGETS[commit]), run, rounds * seconds)
        for name in servers:
            ours.http.delete(f"/v1/allocators/{name}")
    for kind, target in TARGETS[commit].items():
        yield compared(
            f"Over commit {commit}: {kind}",
            results["now", kind],
            results["then", kind],
            "at least",
            target,
        )
