"""A rolling limit for each of many users, beside a calendar's and beside the moving window of `limits`."""

from collections.abc import Iterator

from benchmarks.speed import traffic
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, Server, prepare
from benchmarks.speed.runs import Result, check_rate, compared, decide_rate, in_rounds
from storage.keys import keys_of

USERS = 100_000
SECONDS = 18_000
KINDS = ("single", "batch")
_SHAPE = traffic.Shape(members=USERS)
_LIMITS: dict[str, dict[str, object]] = {
    "calendar": {"resets": "day"},
    "rolling": {"rolling_seconds": SECONDS},
}
_BUSY_USERS = 1_000


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service, rig.baseline() as baseline:
        for name, limit in _LIMITS.items():
            spec = traffic.spec()
            spec["resources"]["user:*"] = {"max": 500} | limit
            prepare(service, name, spec, rig.samples(10_000, _SHAPE))
            _use_once(service, name, USERS)
        light_bytes = _account_bytes(rig, "rolling") / USERS

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            if name == "limits":
                return check_rate(rig, baseline, kind, seconds, "/moving", _SHAPE)
            return decide_rate(rig, service, name, kind, rig.bodies(kind, _SHAPE), seconds)

        cases = [(name, kind) for kind in KINDS for name in _LIMITS]
        results = in_rounds([*cases, ("limits", "single")], run, rounds, seconds)
        for name in _LIMITS:
            service.http.delete(f"/v1/allocators/{name}")
        busy_bytes = _busy_bytes(rig, service)
    what = f"A rolling limit for each of {USERS:,} users"
    for kind in KINDS:
        ours, theirs = results["rolling", kind], results["calendar", kind]
        yield compared(f"{what}, over a daily one: {kind}", ours, theirs, "at least", 0.7)
    ours, theirs = results["rolling", "single"], results["limits", "single"]
    yield compared(f"{what}, over the moving window of `limits`", ours, theirs, "at least", 2)
    yield Figure("Redis memory for a user with one use, bytes", [light_bytes])
    yield Figure("The same with uses in every slice", [busy_bytes])


def _use_once(service: Server, name: str, users: int, time: float | None = None) -> None:
    for first in range(0, users, 500):
        use = {f"user:{number}": 1 for number in range(first, first + 500)}
        request = {"options": [{"id": "all", "use": use}], "force": True, "time": time}
        service.http.post(f"/v1/allocators/{name}/decide", json=request).raise_for_status()


def _account_bytes(rig: Rig, name: str) -> int:
    return sum(map(rig.memory_bytes, (keys_of(name).spent_never, keys_of(name).agenda)))


def _busy_bytes(rig: Rig, service: Server) -> float:
    spec = {"resources": {"user:*": {"max": 500} | _LIMITS["rolling"]}, "clock": "requests", "learn": True}
    service.http.put("/v1/allocators/busy", json=spec).raise_for_status()
    for step in range(61):
        _use_once(service, "busy", _BUSY_USERS, step * SECONDS / 60)
    size = _account_bytes(rig, "busy")
    service.http.delete("/v1/allocators/busy")
    return size / _BUSY_USERS
