"""Decisions under wrk: beside the baseline, in each mode, and at larger sizes."""

from collections.abc import Iterator, Mapping
from statistics import median

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, check_rate, compared, decide_rate, in_rounds

# By allocator: its mode, resources and samples.
ALLOCATORS = {
    "independent": ("independent", 50, 10_000),
    "paced": ("paced", 50, 10_000),
    "wide": ("independent", 10_000, 10_000),
    "deep": ("independent", 50, 1_000_000),
    "independent-learn": ("independent", 50, 10_000),
    "paced-learn": ("paced", 50, 10_000),
}
_ONE_WAY = (
    [("baseline", "single"), *((name, "single") for name in ALLOCATORS)],
    [("independent", "stream"), *((name, "batch") for name in ALLOCATORS)],
)
# A shared machine's speed drifts within seconds, so the turns are short, or go there and back.
CASES = [
    *(("baseline", "alone"), ("independent", "alone")) * 3,
    *(case for cases in _ONE_WAY for case in (*cases, *reversed(cases))),
]


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service, rig.baseline() as baseline:
        for name, (mode, resources, samples) in ALLOCATORS.items():
            spec = traffic.spec(resources, mode=mode) | {"learn": name.endswith("-learn")}
            prepare(service, name, spec, rig.samples(samples, traffic.Shape(resources)))

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            seconds = 1 if kind == "alone" else seconds
            if name == "baseline":
                return check_rate(rig, baseline, kind, seconds)
            return decide_rate(
                rig, service, name, kind, rig.bodies(kind, traffic.Shape(ALLOCATORS[name][1])), seconds
            )

        results = in_rounds(CASES, run, rounds, seconds)
        for name in ALLOCATORS:
            service.http.delete(f"/v1/allocators/{name}")
    yield from _figures(results)


def _figures(results: Mapping[tuple[str, str], list[Result]]) -> Iterator[Figure]:
    baseline, single = results["baseline", "single"], results["independent", "single"]
    yield compared("Single, 64 connections: rate over the baseline's", single, baseline, "at least", 2)
    yield compared("The same: p99 over the baseline's", single, baseline, "under", 1, "p99_ms")
    alone = results["independent", "alone"], results["baseline", "alone"]
    yield compared(
        "Single, 1 connection: median latency over the baseline's", *alone, "at most", 1, "median_ms"
    )
    for what, kind in (("Batches of 500", "batch"), ("Stream", "stream")):
        yield compared(
            f"{what}: rate over the baseline's", results["independent", kind], baseline, "at least", 20
        )
    for name, other, what, target in (
        ("paced", "independent", "`paced` over `independent`", 0.7),
        ("wide", "independent", "10,000 resources over 50", 0.8),
        ("deep", "independent", "1,000,000 samples over 10,000", 0.8),
        ("independent-learn", "independent", "`independent` with `learn` over without", 0.8),
        ("paced-learn", "paced", "`paced` with `learn` over without", 0.8),
    ):
        for kind in ("single", "batch"):
            yield compared(f"{what}: {kind}", results[name, kind], results[other, kind], "at least", target)
    for mode in ("independent", "paced"):
        memory = [result.learning_mb for result in results[f"{mode}-learn", "batch"]]
        yield Figure(
            f"`{mode}` with `learn`: Redis memory for it, MB", memory, note="kept requests and a policy"
        )
    for kind in ("single", "batch"):
        rounds = results["independent", kind]
        note = f"{median(result.accepted_share for result in rounds):.0%} accepted"
        yield Figure(
            f"Redis CPU for a decision, µs: {kind}", [result.redis_us for result in rounds], note=note
        )
