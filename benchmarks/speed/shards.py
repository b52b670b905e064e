"""From one shard to three. Where the cores run out the rate cannot show it, so Redis's CPU time does."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from statistics import median
from typing import Any

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig, Server, finish_load, prepare, start_load
from benchmarks.speed.runs import Result, compared, in_rounds, start_afresh
from tests.support.topologies import Cluster

ALLOCATORS_A_SHARD = 4


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with ExitStack() as stack:
        clusters = {
            count: stack.enter_context(Cluster(rig.folder / f"shards-{count}", shards=count))
            for count in (1, 3)
        }
        names = [
            clusters[3].name_on(node, f"a{k}")
            for node in clusters[3].nodes
            for k in range(ALLOCATORS_A_SHARD)
        ]
        services = {
            count: stack.enter_context(replace(rig, redis_url=cluster.url).service())
            for count, cluster in clusters.items()
        }
        for service in services.values():
            for name in names:
                prepare(service, name, traffic.spec(), rig.samples(10_000))
        busiest: dict[int, list[float]] = {1: [], 3: []}

        def run(count: int, seconds: int) -> Result:
            rate, by_shard = _run(rig, services[count], clusters[count].nodes, names, seconds)
            busiest[count].append(max(by_shard))
            return Result(rate, redis_us=sum(by_shard))

        results = in_rounds(clusters, run, rounds, seconds)
    what = f"Three shards over one, {len(names)} allocators in batches"
    yield compared(f"{what}: rate", results[3], results[1])
    one, three = ([result.redis_us for result in results[count]] for count in (1, 3))
    note = f"{median(three):.1f} against {median(one):.1f} µs"
    yield Figure("The same: Redis CPU for a decision", ratios(three, one), note=note)
    yield Figure(
        "The same: the rate at which the busiest shard would fill a core",
        ratios(busiest[1][1:], busiest[3][1:]),
    )


def _run(
    rig: Rig, service: Server, nodes: list[Any], names: list[str], seconds: int
) -> tuple[float, list[float]]:
    """The rate, and each shard's microseconds of CPU for one of all the decisions."""
    before = [replace(rig, redis=node.client).cpu_seconds() for node in nodes]
    paths = [f"/v1/allocators/{name}" for name in names]
    running = [start_load(service, f"{path}/decide/batch", rig.bodies("batch"), 1, seconds) for path in paths]
    loads = list(map(finish_load, running))
    decided = sum(service.http.get(path).json()["ledger"]["requests"] for path in paths)
    after = [replace(rig, redis=node.client).cpu_seconds() for node in nodes]
    for name in names:
        start_afresh(service, name)
    rate = sum(500 * load.calls / load.seconds for load in loads)
    return rate, [1e6 * (end - start) / decided for start, end in zip(before, after, strict=True)]
