"""Earlier commits, to measure beside. They need the git history, and run on today's packages."""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "64df235"
LAST_RELEASE = "1ac813c"
PACKAGES = ("allotment", "api", "service", "storage")
_POLL_SECONDS = 0.02


class Run(NamedTuple):
    seconds: float
    peak_mb: float  # of the command and its children together, with shared pages counted once


def checkout(commit: str, folder: Path) -> Path:
    """That commit's tree, for `Rig.service` or `run_command`."""
    if not (tree := folder / commit).exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        tree.mkdir()
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tree, check=True)
    return tree


@cache
def _compile(tree: Path) -> None:
    """As pip does. Under PYTHONDONTWRITEBYTECODE, every start would otherwise compile the source."""
    for package in (*PACKAGES, "allotment/client"):  # that is a link, which compileall would not follow
        if (tree / package).is_dir():
            compileall.compile_dir(tree / package, quiet=1)


def run_command(
    arguments: Sequence[str | Path],
    tree: Path = ROOT,
    variables: Mapping[str, str] | None = None,
    weighs: bool = False,
) -> Run:
    """`allotment ARGUMENTS`, from that tree. Weighing its memory slows it, so time another run."""
    _compile(tree)
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment |= {"PYTHONPATH": str(tree), **(variables or {})}
    command = [sys.executable, "-m", "allotment", *map(str, arguments)]
    started, peak_bytes = time.perf_counter(), 0
    with psutil.Popen(command, cwd=tree, env=environment, stdout=subprocess.DEVNULL) as process:
        while weighs and process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_full_info().pss for each in family))
            time.sleep(_POLL_SECONDS)
        if process.wait():
            raise RuntimeError(f"{command} failed in {tree}")
    return Run(time.perf_counter() - started, peak_bytes / 1e6)
