"""What holds, calendars, families and learning cost together, and whether a family's size matters."""

from collections.abc import Iterator
from statistics import median

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, Server, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_rounds, start_afresh
from storage.keys import keys_of

KINDS = ("single", "batch")
FAMILY_SIZES = (1_000, 1_000_000)
WITH_ALL = traffic.Shape(members=1_000, hold_seconds=600)


def together(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service:

        def run(case: tuple[str, str], seconds: int) -> Result:
            """A new allocator each time, since a new period frees neither holds nor a day's use."""
            name, kind = case
            shape = WITH_ALL if name == "all" else traffic.Shape()
            spec = traffic.spec(mode="paced", has_family=name == "all") | {"learn": name == "all"}
            prepare(service, name, spec, rig.samples(10_000, shape))
            result = decide_rate(rig, service, name, kind, rig.bodies(kind, shape), seconds)
            service.http.delete(f"/v1/allocators/{name}")
            return result

        results = in_rounds(
            [(name, kind) for kind in KINDS for name in ("plain", "all")], run, rounds, seconds
        )
    for kind in KINDS:
        what = f"`paced` with `learn`, a hold and a family that resets daily, over plain `paced`: {kind}"
        yield compared(what, results["all", kind], results["plain", kind], "at least", 0.6)
    batches = results["all", "batch"]
    note = f"{median(result.accepted_share for result in batches):.0%} accepted"
    yield Figure(
        "Redis CPU for such a decision, µs: batch", [result.redis_us for result in batches], note=note
    )


def members(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service:
        for size in FAMILY_SIZES:
            prepare(
                service,
                f"of-{size}",
                traffic.spec(has_family=True),
                rig.samples(10_000, traffic.Shape(members=size)),
            )
            _use_each_member(service, f"of-{size}", size)
            bytes_each = rig.memory_bytes(keys_of(f"of-{size}").spent_day) / size

        def run(case: tuple[int, str], seconds: int) -> Result:
            size, kind = case
            return decide_rate(
                rig, service, f"of-{size}", kind, rig.bodies(kind, traffic.Shape(members=size)), seconds
            )

        results = in_rounds([(size, kind) for kind in KINDS for size in FAMILY_SIZES], run, rounds, seconds)
        for size in FAMILY_SIZES:
            service.http.delete(f"/v1/allocators/of-{size}")
    for kind in KINDS:
        few, many = (results[size, kind] for size in FAMILY_SIZES)
        yield compared(f"1,000,000 members over 1,000: {kind}", many, few, "at least", 0.8)
    yield Figure("Redis memory for a member, bytes", [bytes_each])


def _use_each_member(service: Server, name: str, size: int) -> None:
    path = f"/v1/allocators/{name}"
    for first in range(0, size, 500):
        use = {f"user:{number}": 1 for number in range(first, first + 500)}
        request = {"options": [{"id": "all", "use": use}], "force": True}
        service.http.post(f"{path}/decide", json=request).raise_for_status()
    if service.http.get(path).json()["ledger"]["resources"]["user:*"]["members"] != size:
        raise RuntimeError(f"{name} does not have all its members; did the day just end?")
    start_afresh(service, name)
