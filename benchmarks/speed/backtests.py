"""The `backtest` command, beside the last release and as its rows grow."""

import random
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median

from benchmarks.speed.commits import LAST_RELEASE, checkout, run_command
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig

ROWS = 10_000
DAYS = 112
_START = datetime(2030, 1, 7)
_ENTRIES = ("--only", "paced,learning,greedy", "--seed", "1")


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    old_tree, turns = checkout(LAST_RELEASE, rig.folder), range(min(rounds, 3))
    for what, make in (
        ("bookings with a season", _bookings),
        ("auctions with a daily budget", _auctions),
        ("jobs that rent machines", _jobs),
    ):
        command = make(rig.folder, ROWS)
        now, then = [], []
        for _ in turns:
            now.append(run_command(command).seconds)
            then.append(run_command(command, old_tree, {"OPENBLAS_NUM_THREADS": "1"}).seconds)
        note = f"{median(now):.1f} against {median(then):.1f} s"
        title = f"Backtest of {ROWS:,} {what}, over commit {LAST_RELEASE}: speed"
        yield Figure(title, ratios(then, now), "at least", 2, note)

        small, large = (run_command(make(rig.folder, rows), weighs=True) for rows in (ROWS, 10 * ROWS))
        title = f"The same, {10 * ROWS:,} rows over {ROWS:,}"
        note = f"{large.seconds:.1f} against {median(now):.1f} s"
        yield Figure(f"{title}: time", [large.seconds / each for each in now], "at most", 12, note)
        note = f"{large.peak_mb:.0f} against {small.peak_mb:.0f} MB"
        yield Figure(f"{title}: memory", [large.peak_mb / small.peak_mb], "at most", 12, note)


def _bookings(folder: Path, rows: int) -> list[str | Path]:
    draw, path = random.Random(1), folder / f"bookings-{rows}.csv"
    with path.open("w", encoding="utf-8") as file:
        file.write("Booked,In,Out,Total,Cancelled\n")
        for booked in _times(draw, rows, DAYS):
            lead, nights = draw.randrange(30), draw.randint(1, 4)
            arrival, total = (
                booked.date() + timedelta(lead),
                nights * draw.uniform(0.6, 1.4) * (200 - 5 * lead),
            )
            cancelled = f"{booked + timedelta(draw.random() * lead):%F %T}" if draw.random() < 0.15 else ""
            file.write(f"{booked:%F %T},{arrival},{arrival + timedelta(nights)},{total:.2f},{cancelled}\n")
    columns = (
        "--time=Booked",
        "--value=Total",
        "--from-date=In",
        "--until-date=Out",
        "--cancelled=Cancelled",
    )
    return ["backtest", path, *columns, f"--max=night:*={rows // DAYS}", "--season-days=7", *_ENTRIES]


def _auctions(folder: Path, rows: int) -> list[str | Path]:
    draw, path = random.Random(1), folder / f"auctions-{rows}.csv"
    with path.open("w", encoding="utf-8") as file:
        file.write("At,Worth,Price\n")
        for at in _times(draw, rows, 4):
            file.write(f"{at:%F %T},{draw.lognormvariate(0, 0.7):.3f},{draw.uniform(0.5, 1.5):.2f}\n")
    columns = ("--time=At", "--value=Worth", "--use=spend=Price", f"--split={_START + timedelta(2):%F}")
    return ["backtest", path, *columns, f"--max=spend={rows // 16}", "--window=day", *_ENTRIES]


def _jobs(folder: Path, rows: int) -> list[str | Path]:
    draw, path = random.Random(1), folder / f"jobs-{rows}.csv"
    with path.open("w", encoding="utf-8") as file:
        file.write("At,Priority,GPUs,Took\n")
        for at in _times(draw, rows, 14):
            took = draw.lognormvariate(8, 1)
            file.write(f"{at:%F %T},{draw.choice((1, 1, 3, 9))},{draw.choice((1, 1, 2, 4))},{took:.0f}\n")
    columns = ("--time=At", "--value=Priority", "--use=gpu=GPUs", "--seconds=Took")
    limits = (f"--max=gpu={rows // 200}", "--resets=gpu=never", f"--split={_START + timedelta(7):%F}")
    return ["backtest", path, *columns, *limits, *_ENTRIES]


def _times(draw: random.Random, rows: int, days: int) -> list[datetime]:
    return sorted(_START + timedelta(draw.random() * days) for _ in range(rows))
