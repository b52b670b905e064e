"""Prints the table of docs/reference/speed.md, and exits with 1 if a figure has regressed. Needs wrk."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import redis

from benchmarks.speed import (
    admitting,
    backtests,
    coupled,
    deciding,
    exports,
    features,
    history,
    releases,
    rolling,
    round_trip,
    shards,
    training,
)
from benchmarks.speed.commits import FIRST_RELEASE, LAST_RELEASE
from benchmarks.speed.figures import HEADER, Figure, verdict
from benchmarks.speed.rig import Rig
from storage.embedded import embedded_server

PARTS: dict[str, Callable[[Rig, int, int], Iterator[Figure]]] = {
    "deciding": deciding.measure,
    "admit": admitting.measure,
    "round-trip": round_trip.measure,
    "first-release": partial(releases.measure, FIRST_RELEASE),
    "last-release": partial(releases.measure, LAST_RELEASE),
    "history": history.measure,
    "features": features.together,
    "members": features.members,
    "rolling": rolling.measure,
    "coupled": coupled.measure,
    "shards": shards.measure,
    "simulation": training.simulation,
    "training": training.beside_last_release,
    "scaling": training.scaling,
    "outcomes": partial(training.scaling, has_outcomes=True),
    "exports": exports.measure,
    "backtests": backtests.measure,
    "serving": training.serving,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run; default: all")
    parser.add_argument("--rounds", type=int, default=5, help="of each case; the slow ones get at most 3")
    parser.add_argument("--seconds", type=int, default=2, help="of each run of wrk")
    parser.add_argument(
        "--workloads", type=Path, help="a folder with airline/ and machines/, in place of generated ones"
    )
    args = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not installed")
    figures = []
    with (
        tempfile.TemporaryDirectory(prefix="allotment-speed-") as folder,
        embedded_server(Path(folder)) as url,
        redis.Redis.from_url(url) as client,
    ):
        print(HEADER)
        for part in args.only or PARTS:
            for figure in PARTS[part](
                Rig(Path(folder), url, client, args.workloads), args.rounds, args.seconds
            ):
                print(figure, flush=True)
                figures.append(figure)
    return verdict(figures)


if __name__ == "__main__":
    sys.exit(main())
