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

_START_SECONDS = 60
_LOAD_SCRIPT = Path(__file__).with_name("load.lua")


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

    def service(self) -> AbstractContextManager[Server]:
        return self._serve("-m", "allotment", "serve", "--log-level", "warning")

    def baseline(self) -> AbstractContextManager[Server]:
        quiet = ("--no-access-log", "--no-proxy-headers", "--no-server-header", "--log-level", "warning")
        return self._serve("-m", "uvicorn", "--factory", "benchmarks.speed.baseline:create_app", *quiet)

    @contextmanager
    def _serve(self, *arguments: str) -> Iterator[Server]:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("ALLOTMENT_")}
        environment["ALLOTMENT_REDIS_URL"] = self.redis_url
        with (
            subprocess.Popen([sys.executable, *arguments, "--port", str(port)], env=environment) as process,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=900, trust_env=False) as http,
        ):
            try:
                _wait_until_it_answers(http)
                yield Server(http, psutil.Process(process.pid))
            finally:
                process.terminate()

    def samples(self, count: int, resources: int, horizon: int) -> Path:
        path = self.folder / f"samples-{count}-{resources}-{horizon}.ndjson"
        if not path.exists():
            with path.open("wb") as file:
                file.writelines(
                    line + b"\n" for line in traffic.requests(count, resources, seed=1, horizon=horizon)
                )
        return path

    def bodies(self, kind: str, resources: int, size: int = 1) -> Path:
        """Bodies for wrk to take turns with, one to a line. A tab stands for a stream's line end."""
        path = self.folder / f"{kind}-{resources}.bodies"
        if not path.exists():
            lines = list(traffic.requests(50_000, resources, seed=2))
            groups = [lines[first : first + size] for first in range(0, len(lines), size)]
            wrap, join = (b'{"requests":[%s]}\n', b",") if kind == "batch" else (b"%s\n", b"\t")
            path.write_bytes(b"".join(wrap % join.join(group) for group in groups))
        return path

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


def create(server: Server, name: str, spec: dict[str, Any]) -> None:
    server.http.delete(f"/v1/allocators/{name}")
    server.http.put(f"/v1/allocators/{name}", json=spec).raise_for_status()


def train(server: Server, name: str, samples: Path) -> None:
    with samples.open("rb") as file:
        headers = {"content-type": "application/x-ndjson"}
        server.http.post(f"/v1/allocators/{name}/train", content=file, headers=headers).raise_for_status()


def start_load(
    server: Server, path: str, bodies: Path, connections: int, seconds: int, pause_ms: int = 0
) -> subprocess.Popen[str]:
    url = str(server.http.base_url.join(path))
    flags = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", str(_LOAD_SCRIPT)]
    return subprocess.Popen(
        ["wrk", *flags, url, "--", str(bodies), str(pause_ms)], stdout=subprocess.PIPE, text=True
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
