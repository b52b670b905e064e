"""Builds and runs docker-compose.yml, kills its containers, and checks that the ledger survives.

It needs a Docker engine on this machine, Compose, and port 8000. It works in a Compose project of its own,
which it removes afterwards, so it touches no data of yours.
"""

import secrets
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx

from tests.support.allocators import Allocator, ok
from tests.support.paths import ROOT
from tests.support.service import clean_environment
from tests.support.traffic import seat, unavailable
from tests.support.waiting import wait_for

SEATS = 5_000
QUICKSTART = ROOT / "examples/quickstart"


class Project:
    def __init__(self):
        has_plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        self._command = ["docker", "compose"] if has_plugin else ["docker-compose"]
        self._command += ["--project-name", f"allotment-check-{secrets.token_hex(4)}"]
        self.environment = clean_environment(ALLOTMENT_ADMIN_KEYS="", ALLOTMENT_DECIDE_KEYS="")

    def run(self, *words):
        done = subprocess.run(
            [*self._command, *words],
            cwd=ROOT,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def state(self, container, field):
        command = ["docker", "inspect", "--format", f"{{{{.State.{field}}}}}", container]
        return subprocess.check_output(command, text=True).strip()

    def start(self, http):
        self.run("up", "--detach")
        container = self.run("ps", "--quiet", "allotment")
        wait_for(lambda: self.state(container, "Health.Status") == "healthy", seconds=120)
        assert wait_for(lambda: readiness(http))["warnings"] == []
        return container


def readiness(http):
    with suppress(httpx.TransportError, httpx.HTTPStatusError):
        return http.get("/readyz").raise_for_status().json()
    return None


def train_and_decide(project, http):
    hotel = Allocator(http, "hotel")
    ok(http.put(hotel.path, content=(QUICKSTART / "spec.json").read_bytes()), 201)
    samples = (QUICKSTART / "samples.csv").read_bytes()
    ok(hotel.post("train", content=samples, headers={"content-type": "text/csv"}))
    assert hotel.decide({"id": "accept", "value": 280, "use": {"sat": 1}})["option"] == "accept"
    assert all(http.get(page).is_success for page in ("/", "/docs", "/metrics"))
    assert "sat" in project.run("exec", "-T", "allotment", "allotment", "status", "hotel")
    return hotel


def kill_while_deciding(project, seats):
    """Gives the ids that were answered. One more was in flight."""
    answered = []

    def decide():
        with suppress(httpx.TransportError):
            while len(answered) < SEATS and seats.post("decide", seat(len(answered))).is_success:
                answered.append(len(answered))

    with ThreadPoolExecutor(1) as caller:
        deciding = caller.submit(decide)
        wait_for(lambda: len(answered) >= 100)
        project.run("kill")
        deciding.result()
    return answered


def check(project, http):
    project.run("build")
    project.start(http)
    hotel = train_and_decide(project, http)
    ledger = hotel.ledger()
    print("It builds, serves, trains and decides.")

    seats = Allocator(http, "seats").create({"seats": SEATS}).unpriced()
    answered = kill_while_deciding(project, seats)
    project.start(http)
    assert seats.used("seats") - len(answered) in (0, 1)
    decisions = seats.batch([seat(id) for id in range(SEATS + 1)])
    assert all(decision["replayed"] for decision in decisions[: len(answered)])
    assert [decision["option"] for decision in decisions] == ["accept"] * SEATS + [None]
    print(f"Both containers were killed after {len(answered)} decisions. None was lost or charged twice.")

    project.run("kill", "redis")
    unavailable(seats.post("decide", seat("while down")))
    project.run("start", "redis")
    wait_for(lambda: readiness(http))
    assert seats.used("seats") == SEATS
    print("Without Redis it answers 503, and it recovers by itself.")

    container = project.run("ps", "--quiet", "allotment")
    project.run("stop")
    assert project.state(container, "ExitCode") == "0"
    project.run("down")
    key = project.environment["ALLOTMENT_ADMIN_KEYS"] = secrets.token_hex()
    project.start(http)
    assert http.get(seats.path).status_code == 401
    http.headers["authorization"] = f"Bearer {key}"
    assert (seats.used("seats"), hotel.ledger()) == (SEATS, ledger)
    print("It stops cleanly. New containers find the ledger on the volume, and take a key.")


def main():
    if not shutil.which("docker"):
        raise SystemExit("docker is not installed")
    project = Project()
    try:
        with httpx.Client(base_url="http://127.0.0.1:8000", timeout=120, trust_env=False) as http:
            check(project, http)
    except AssertionError:
        print(project.run("logs", "--tail", "40"))
        raise
    finally:
        project.run("down", "--volumes", "--rmi", "local")


if __name__ == "__main__":
    main()
