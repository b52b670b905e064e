"""Converting a raw export, as its rows grow."""

import random
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median

from allotment import convert
from benchmarks.speed.figures import Figure, ratios
from benchmarks.speed.rig import Rig

SIZES = (30_000, 300_000)


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    paths = [_written(rig.folder / f"export-{size}.csv", size) for size in SIZES]
    small, large = zip(*(list(map(_seconds_for, paths)) for _ in range(min(rounds, 3))), strict=True)
    what = f"Converting a booking export, {SIZES[1]:,} rows over {SIZES[0]:,}: time"
    yield Figure(
        what, ratios([*large], [*small]), "at most", 12, f"{median(large):.1f} against {median(small):.2f} s"
    )


def _written(path: Path, rows: int) -> Path:
    draw = random.Random(1)
    with path.open("w", encoding="utf-8") as file:
        file.write("Booked;Arrival;Nights;Rate\n")
        for _ in range(rows):
            booked = datetime(2030, 1, 1) + timedelta(minutes=draw.randrange(500_000))
            arrival = booked + timedelta(draw.randrange(90))
            rate = f"{draw.randrange(50, 300)},{draw.randrange(100):02} €"
            file.write(f"{booked:%d.%m.%Y %H:%M};{arrival:%d.%m.%Y};{draw.randint(1, 5)};{rate}\n")
    return path


def _seconds_for(path: Path) -> float:
    started = time.perf_counter()
    convert(path, time="Booked", value="Rate * Nights", from_date="Arrival", until_date="Arrival + Nights")
    return time.perf_counter() - started
