"""Settlements and releases, alone, in batches, and each after its decision."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import KINDS, Rig, Server, finish_load, prepare, start_load, write_bodies
from benchmarks.speed.runs import Result, check_rate, compared, in_rounds, start_afresh

NAME = "roomy"
PATH = f"/v1/allocators/{NAME}"
ACTUAL = '"use":{"r1":0.125,"r2":0.25}'
# By case: its route, its kind of call, its title and its target.
ENDINGS = {
    "settle": ("settle", "single", "`settle`, 64 connections", 4),
    "release": ("release", "single", "`release`, 64 connections", 4),
    "batch": ("settle/batch", "batch", "Settlements in batches of 500", 30),
}
# Each run needs decisions that have not been ended yet: this many times as many as the last run took.
SPARE = 1.7


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    last_rate = {"settle": 20_000.0, "release": 20_000.0, "batch": 120_000.0}
    with rig.service() as service, rig.baseline() as baseline:
        # Its budgets never bind, so that every decision has something to settle.
        prepare(service, NAME, traffic.spec(served_share=100), rig.samples(10_000))

        def run(case: str, seconds: int) -> Result:
            if case == "baseline":
                return check_rate(rig, baseline, "single", seconds)
            result = _pairs(rig, service, seconds) if case == "pairs" else None
            while result is None:
                result = _endings(rig, service, case, int(SPARE * last_rate[case] * seconds), seconds)
                last_rate[case] = result.rate if result else 2 * last_rate[case]
            return result

        results = in_rounds(["baseline", "pairs", *ENDINGS], run, rounds, seconds)
        service.http.delete(PATH)
    pairs = results["pairs"], results["baseline"]
    yield compared("Decide and settle pairs, 64 connections: rate over the baseline's", *pairs, "at least", 2)
    for case, (_, _, what, target) in ENDINGS.items():
        yield compared(
            f"{what}: rate over the baseline's", results[case], results["baseline"], "at least", target
        )
    yield Figure("Redis CPU for a settlement, µs: batch", [result.redis_us for result in results["batch"]])


def _pairs(rig: Rig, service: Server, seconds: int) -> Result:
    rig.settle_down()
    load = finish_load(
        start_load(service, f"{PATH}/decide", rig.bodies("single"), 64, seconds, settlement=ACTUAL)
    )
    final = sum(each["final"] for each in service.http.get(f"{PATH}/resources").json()["resources"])
    if final / 0.375 < 0.49 * load.calls - 64:
        raise RuntimeError("fewer than half of the calls were settlements")
    start_afresh(service, NAME)
    return Result(load.calls / 2 / load.seconds)


def _endings(rig: Rig, service: Server, case: str, count: int, seconds: int) -> Result | None:
    """None if the decisions ran out."""
    route, kind, *_ = ENDINGS[case]
    ids = [f"{number:032x}".encode() for number in range(count)]
    option = b'{"id":"o1","value":5,"use":{"r1":0.5,"r2":0.75}}'
    for first in range(0, count, 2_000):
        requests = b",".join(
            b'{"id":"%b","options":[%b]}' % (id, option) for id in ids[first : first + 2_000]
        )
        service.http.post(f"{PATH}/decide/batch", content=b'{"requests":[%b]}' % requests).raise_for_status()
    fields = b"" if case == "release" else b"," + ACTUAL.encode()
    bodies = Path(rig.folder, "endings.bodies")
    write_bodies(bodies, kind, [b'{"id":"%b"%b}' % (id, fields) for id in ids], b"settlements")
    rig.settle_down()
    cpu_before = rig.cpu_seconds()
    load = finish_load(start_load(service, f"{PATH}/{route}", bodies, KINDS[kind].connections, seconds))
    ended, cpu_seconds = load.calls * KINDS[kind].size, rig.cpu_seconds() - cpu_before
    status = service.http.get(f"{PATH}/resources/r2").json()
    start_afresh(service, NAME)
    if ended > count:
        return None
    if status["held"] > 0.75 * (count - ended):
        raise RuntimeError(f"{case}: the ledger has fewer endings than were answered")
    return Result(ended / load.seconds, redis_us=1e6 * cpu_seconds / ended)
