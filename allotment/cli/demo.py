"""`allotment demo`"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import allotment
from allotment.cli import exits
from allotment.cli.output import Cell, as_json, print_table
from allotment.client import ApiError, Client
from service.core.errors import Unavailable

IMPRESSIONS = 6_000
CAMPAIGNS = {"shoes": 1_200, "travel": 900, "games": 600}
TODAYS_RISE = 1.2
SERVER_TIMEOUT_SECONDS = 60
MEANINGS = {
    "greedy": "takes the best bid while the budget lasts",
    "strict": "the paper to the letter, with its safety margins",
    "independent": "prices learned from yesterday",
    "paced": "the same prices, steered by today's spend",
    "optimum": "knows the whole day in advance",
}


def run(args: argparse.Namespace) -> int:
    if not args.json:
        print(
            f"{len(CAMPAIGNS)} ad campaigns may buy {sum(CAMPAIGNS.values()):,} of a day's {IMPRESSIONS:,} "
            "impressions. Bids rise toward the evening.\nThe service trains on yesterday, then decides "
            f"today, when bids are {TODAYS_RISE - 1:.0%} higher.\n",
            flush=True,
        )
    found = compare()
    if args.json:
        print(as_json(found))
        return exits.OK
    results = found["results"] | {"optimum": {"objective": found["optimum"], "ratio": 1.0}}
    rows: list[list[Cell]] = [
        [name, MEANINGS[name], round(result["objective"]), f"{result['ratio']:.1%}"]
        for name, result in results.items()
    ]
    print_table(["", "", "value", "of optimum"], rows, text_columns=2)
    print("\nNext: `allotment backtest` does this for your own logs, and `allotment serve` runs the service.")
    return exits.OK


def compare() -> dict[str, Any]:
    rng = random.Random(0)
    yesterday, today = day(rng, 1.0), day(rng, TODAYS_RISE)
    spec = {"horizon": IMPRESSIONS, "resources": CAMPAIGNS, "seed": 0}
    with private_server() as client:
        baseline = allotment.backtest(spec, yesterday, today, only=["greedy"])
        values = {"greedy": baseline["results"]["greedy"]["objective"]}
        # Given a rough idea of the optimum, strict posts prices instead of solving an LP for each request.
        estimate = allotment.backtest(spec, yesterday, yesterday, only=[])["optimum"]
        extras = {"strict": {"opt_estimate": estimate, "beta": 2}, "independent": {}, "paced": {}}
        for mode, extra in extras.items():
            client.create(mode, spec | extra, mode=mode)
            client.train(mode, yesterday)
            values[mode] = 0.0
            for decision in client.decide_stream(mode, today):
                if isinstance(decision, ApiError):
                    raise decision
                values[mode] += decision.value
    optimum = baseline["optimum"]
    results = {name: {"objective": value, "ratio": value / optimum} for name, value in values.items()}
    return {"optimum": optimum, "optimum_kind": baseline["optimum_kind"], "results": results}


def day(rng: random.Random, level: float) -> list[dict[str, Any]]:
    """Two of the campaigns bid on each impression."""

    def bid(name: str, t: int) -> dict[str, Any]:
        value = level * (0.5 + t / IMPRESSIONS) * rng.lognormvariate(0, 0.5)
        return {"id": name, "value": round(value, 4), "use": {name: 1}}

    return [
        {"t": t, "options": [bid(name, t) for name in rng.sample(list(CAMPAIGNS), 2)]}
        for t in range(IMPRESSIONS)
    ]


@contextmanager
def private_server() -> Iterator[Client]:
    """`allotment serve` on a free loopback port. It ignores the user's settings, and so their Redis."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ALLOTMENT_")}
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the server is stopped
    with TemporaryDirectory(prefix="allotment-demo-") as folder, Path(folder, "log").open("wb") as log:
        command = [sys.executable, "-m", "allotment", "serve", "--port", "0", "--data-dir", f"{folder}/data"]
        # In its own session, so that Ctrl-C reaches it only through us, and it stops in good order.
        server = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            with Client(_announced_url(server, Path(log.name)), trust_env=False) as client:
                yield client
        finally:
            server.terminate()
            with suppress(subprocess.TimeoutExpired):
                server.wait(SERVER_TIMEOUT_SECONDS)
            server.kill()


def _announced_url(server: "subprocess.Popen[bytes]", log: Path) -> str:
    deadline = time.monotonic() + SERVER_TIMEOUT_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        for line in log.read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):
                return str(json.loads(line)["url"])
        time.sleep(0.05)
    said = log.read_text(errors="replace").strip().rpartition("\n")[2]
    raise Unavailable(f"the demo's server did not start: {said or 'it said nothing'}")
