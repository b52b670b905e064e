"""A proxy's checks under wrk, beside the baseline's, with a limit for each of many users."""

import json
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import KINDS, Rig, Server, create
from benchmarks.speed.runs import Result, compared, in_rounds

_SCRIPT = Path(__file__).with_name("admit.lua")
_NAME = "gateway"
_PATH = f"/v1/allocators/{_NAME}"
_ADMISSION = {"use": {"user:{X-User}": 1}}
_BY_DAY = {"max": 10**9, "resets": "day"}


class _Case(NamedTuple):
    limit: Mapping[str, object]  # each user's
    kind: str  # of the baseline's limit, which is the same
    users: int
    target: float | None = 3

    @property
    def admits(self) -> bool:
        return self.kind != "spent"


_CASES = {
    "a daily limit for each of 10,000 users": _Case(_BY_DAY, "fixed", 10_000),
    "a rolling one": _Case({"max": 500, "rolling_seconds": 18_000}, "moving", 10_000),
    "10 users who are all refused": _Case(_BY_DAY | {"max": 1}, "spent", 10),
    # Each refusal then reads its own time to retry, which the baseline does not give.
    "10,000 who are all refused": _Case(_BY_DAY | {"max": 1}, "spent", 10_000, None),
}


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as service, rig.baseline() as baseline:

        def run(turn: tuple[str, bool], seconds: int) -> Result:
            case, is_ours = _CASES[turn[0]], turn[1]
            if not is_ours:
                return _checks(rig, baseline, f"/admit/{case.kind}", case, seconds)[0]
            _prepare(service, case)
            result, calls = _checks(rig, service, f"{_PATH}/admit", case, seconds)
            if (
                service.http.get(_PATH).json()["ledger"]["reasons"]["chosen" if case.admits else "exhausted"]
                < calls
            ):
                raise RuntimeError(f"{turn[0]}: the ledger has fewer decisions than were answered")
            service.http.delete(_PATH)
            return result

        results = in_rounds([(what, each) for what in _CASES for each in (False, True)], run, rounds, seconds)
    for what, case in _CASES.items():
        title, bound = f"`/admit`, {what}: rate over the baseline's", "at least" if case.target else ""
        yield compared(title, results[what, True], results[what, False], bound, case.target or 0)


def _prepare(service: Server, case: _Case) -> None:
    create(service, _NAME, {"resources": {"user:*": case.limit}, "admission": _ADMISSION})
    if not case.admits:
        options = [{"id": "all", "value": 1, "use": {f"user:u{k + 1}": 1}} for k in range(case.users)]
        requests = [{"options": [option]} for option in options]
        service.http.post(f"{_PATH}/decide/batch", json={"requests": requests}).raise_for_status()


def _checks(rig: Rig, server: Server, path: str, case: _Case, seconds: int) -> tuple[Result, int]:
    rig.settle_down()
    flags = ["-t1", f"-c{KINDS['single'].connections}", f"-d{seconds}s", "--timeout", "30s"]
    command = ["wrk", *flags, "-s", str(_SCRIPT), str(server.http.base_url.join(path)), "--", str(case.users)]
    load = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    if load["refused"] != (0 if case.admits else load["calls"]):
        raise RuntimeError(f"{path} refused {load['refused']} of {load['calls']} calls")
    return Result(load["calls"] / load["seconds"]), load["calls"]
