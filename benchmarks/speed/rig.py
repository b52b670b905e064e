"""The servers under test, on loopback, and wrk."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import psutil
import redis

from benchmarks.speed import traffic
from benchmarks.speed.traffic import Shape

_USUAL = Shape()
_START_SECONDS = 60
_LOAD_SCRIPT = Path(__file__).with_name("load.lua")


class Kind(NamedTuple):
    route: str
    size: int  # its decisions
    connections: int


KINDS = {
    "alone": Kind("decide", 1, 1),
    "single": Kind("decide", 1, 64),
    "batch": Kind("decide/batch", 500, 8),
    "stream": Kind("decide/stream", 2_000, 4),
}


class Server(NamedTuple):
    http: httpx.Client
    process: psutil.Process


class Load(NamedTuple):
    calls: int
    seconds: float
    median_ms: float
    p99_ms: float


@dataclass
class Rig:
    folder: Path
    redis_url: str
    redis: redis.Redis
    workloads: Path | None = None

    def service(self, checkout: Path | None = None) -> AbstractContextManager[Server]:
        return self._serve("-m", "allotment", "serve", "--log-level", "warning", checkout=checkout)

    def baseline(self) -> AbstractContextManager[Server]:
        quiet = ("--no-access-log", "--no-proxy-headers", "--no-server-header", "--log-level", "warning")
        return self._serve("-m", "uvicorn", "--factory", "benchmarks.speed.baseline:create_app", *quiet)

    @contextmanager
    def _serve(self, *arguments: str, checkout: Path | None = None) -> Iterator[Server]:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("ALLOTMENT_")}
        environment["ALLOTMENT_REDIS_URL"] = self.redis_url
        if checkout:
            environment["PYTHONPATH"] = str(checkout)
        with (
            subprocess.Popen(
                [sys.executable, *arguments, "--port", str(port)], env=environment, cwd=checkout
            ) as process,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=900, trust_env=False) as http,
        ):
            try:
                _wait_until_it_answers(http)
                yield Server(http, psutil.Process(process.pid))
            finally:
                process.terminate()

    def samples(self, count: int, shape: Shape = _USUAL, horizon: int = traffic.HORIZON) -> Path:
        path = self.folder / f"samples-{count}-{shape}-{horizon}.ndjson"
        if not path.exists():
            with path.open("wb") as file:
                file.writelines(
                    line + b"\n" for line in traffic.requests(count, shape, seed=1, horizon=horizon)
                )
        return path

    def bodies(self, kind: str, shape: Shape = _USUAL) -> Path:
        path = self.folder / f"{kind}-{shape}.bodies"
        if not path.exists():
            write_bodies(
                path, kind, list(traffic.requests(200_000 if shape.members else 50_000, shape, seed=2))
            )
        return path

    def cpu_seconds(self) -> float:
        return self.counter("used_cpu_sys", "used_cpu_user")

    def settle_down(self) -> None:
        """A rewrite of the append-only file would take a core from whichever case came next."""
        for _ in range(3000):
            persistence: Any = self.redis.info("persistence")
            if not (persistence["aof_rewrite_in_progress"] or persistence["aof_rewrite_scheduled"]):
                return
            time.sleep(0.1)

    def memory_bytes(self, key: bytes) -> int:
        usage: Any = self.redis.memory_usage(key, samples=0)
        return int(usage or 0)

    def counter(self, *names: str) -> float:
        info: Any = self.redis.info()
        return float(sum(info[name] for name in names))


def write_bodies(path: Path, kind: str, items: list[bytes], field: bytes = b"requests") -> None:
    """For wrk to take turns with, one to a line. A tab stands for a stream's line end."""
    size = KINDS[kind].size
    wrap, join = (b'{"%b":[%%b]}\n' % field, b",") if kind == "batch" else (b"%b\n", b"\t")
    path.write_bytes(
        b"".join(wrap % join.join(items[first : first + size]) for first in range(0, len(items), size))
    )


def prepare(server: Server, name: str, spec: dict[str, Any], samples: Path) -> None:
    create(server, name, spec)
    train(server, name, samples)


def create(server: Server, name: str, spec: dict[str, Any]) -> None:
    server.http.delete(f"/v1/allocators/{name}")
    server.http.put(f"/v1/allocators/{name}", json=spec).raise_for_status()


def train(server: Server, name: str, samples: Path) -> None:
    with samples.open("rb") as file:
        headers = {"content-type": "application/x-ndjson"}
        server.http.post(f"/v1/allocators/{name}/train", content=file, headers=headers).raise_for_status()


def start_load(
    server: Server,
    path: str,
    bodies: Path,
    connections: int,
    seconds: int,
    pause_ms: int = 0,
    settlement: str = "",
) -> subprocess.Popen[str]:
    url = str(server.http.base_url.join(path))
    flags = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", str(_LOAD_SCRIPT)]
    return subprocess.Popen(
        ["wrk", *flags, url, "--", str(bodies), str(pause_ms), *filter(None, [settlement])],
        stdout=subprocess.PIPE,
        text=True,
    )


def finish_load(wrk: subprocess.Popen[str], *, early: bool = False) -> Load:
    if early:
        wrk.send_signal(signal.SIGINT)
    result = json.loads(wrk.communicate()[0].splitlines()[-1])
    if result.pop("errors"):
        raise RuntimeError(f"some calls failed under {wrk.args!r}")
    return Load(**result)


def _wait_until_it_answers(http: httpx.Client) -> None:
    for _ in range(_START_SECONDS * 10):
        with suppress(httpx.ConnectError):
            http.get("/healthz")
            return
        time.sleep(0.1)
    raise RuntimeError(f"nothing answers at {http.base_url}")
