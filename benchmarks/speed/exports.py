"""Converting raw exports: beside the last release, and as their rows grow."""

import random
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from shlex import split
from statistics import median
from typing import NamedTuple

from benchmarks.speed.commits import LAST_RELEASE, ROOT, checkout, run_command
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig

ROWS = 100_000
_START = datetime(2030, 1, 1)


class Export(NamedTuple):
    header: str
    row: Callable[[random.Random, int], str]
    flags: str


def _booking(draw: random.Random, number: int) -> str:
    booked = _START + timedelta(minutes=draw.randrange(500_000))
    arrival = booked + timedelta(draw.randrange(90))
    rate = f"{draw.randrange(50, 300)},{draw.randrange(100):02} €"
    return f"{booked:%d.%m.%Y %H:%M};{arrival:%d.%m.%Y};{draw.randint(1, 5)};{rate}"


def _stay(draw: random.Random, number: int) -> str:
    booked = _START + timedelta(seconds=300 * number + draw.randrange(300))
    arrival = booked.date() + timedelta(draw.randrange(90))
    cancelled = booked + timedelta(hours=5) if draw.random() < 0.2 else ""
    departure = arrival + timedelta(draw.randint(1, 5))
    return f"B-{number},{booked},{arrival},{departure},{draw.uniform(50, 900):.2f},{cancelled}"


def _call(draw: random.Random, number: int) -> str:
    at = (_START + timedelta(seconds=number + draw.random())).isoformat(timespec="milliseconds")
    tokens = f"{draw.randrange(4000)},1000,{draw.randrange(1000)}"
    return f"{at}Z,{draw.choice(['pro', 'free'])},{tokens},{draw.uniform(0, 9):.2f}"


EXPORTS = {
    "bookings in German forms": Export(
        "Booked;Arrival;Nights;Rate",
        _booking,
        "--time Booked --value 'Rate * Nights' --from-date Arrival --until-date 'Arrival + Nights'",
    ),
    "bookings in ISO forms": Export(
        "Ref,Booked,In,Out,Total,Cancelled",
        _stay,
        "--id Ref --time Booked --value Total --from-date In --until-date Out --cancelled Cancelled",
    ),
    "calls with outcomes": Export(
        "At,Plan,Prompt,Most,Output,Took",
        _call,
        """--time At --value "CASE Plan WHEN 'pro' THEN 5 ELSE 1 END" --seconds Took """
        "--use 'tokens=Prompt + Most' --final 'tokens=Prompt + Output'",
    ),
}


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    """Whole commands, with their start."""
    trees, turns = (checkout(LAST_RELEASE, rig.folder), ROOT), range(min(rounds, 3))
    for name, export in EXPORTS.items():
        command = _command(rig.folder, export, ROWS)
        then, now = zip(
            *([run_command(command, tree).seconds for tree in trees] for _ in range(rounds)), strict=True
        )
        what = f"Converting {ROWS:,} {name}: speed over commit {LAST_RELEASE}"
        behind = f"{median(now):.2f} against {median(then):.1f} s"
        yield Figure(what, ratios([*then], [*now]), "at least", 4, behind)

    commands = [_command(rig.folder, next(iter(EXPORTS.values())), rows) for rows in (ROWS, 10 * ROWS)]
    for field, what, unit in (("seconds", "time", "s"), ("peak_mb", "memory", "MB")):
        runs = ([run_command(each, weighs=what == "memory") for each in commands] for _ in turns)
        small, large = ([getattr(run, field) for run in each] for each in zip(*runs, strict=True))
        behind = f"{median(large):.4g} against {median(small):.3g} {unit}"
        title = f"Converting {10 * ROWS:,} bookings over {ROWS:,}: {what}"
        yield Figure(title, ratios(large, small), "at most", 12, behind)


def _command(folder: Path, export: Export, rows: int) -> list[str | Path]:
    draw, path = random.Random(1), folder / f"export-{rows}.csv"
    with path.open("w", encoding="utf-8") as file:
        file.write(export.header + "\n")
        file.writelines(export.row(draw, number) + "\n" for number in range(rows))
    return ["convert", path, *split(export.flags)]
