"""What keeping usage and the journal costs each decision."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed import traffic
from benchmarks.speed.commits import PACKAGES, ROOT
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_turns
from benchmarks.speed.traffic import Shape

KINDS = ("single", "batch")
MANY_RESOURCES = 10_000
# Usage cannot be turned off, so a copy of the service gets this in place of its Lua.
_NO_USAGE = "local function nothing() end\nlocal usage = {count = nothing, save = nothing}\n"


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as whole, rig.service(_without_usage(rig.folder)) as bare:
        cases = {
            "bare": (bare, Shape(), 0),
            "usual": (whole, Shape(), 0),
            "journal": (whole, Shape(), 100_000),
            "wide-bare": (bare, Shape(MANY_RESOURCES), 0),
            "wide": (whole, Shape(MANY_RESOURCES), 0),
        }
        for name, (server, shape, entries) in cases.items():
            spec = traffic.spec(shape.resources) | {"journal_entries": entries}
            prepare(server, name, spec, rig.samples(10_000, shape))

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            server, shape, _ = cases[name]
            return decide_rate(rig, server, name, kind, rig.bodies(kind, shape), seconds)

        results = in_turns(list(cases), KINDS, run, rounds * seconds)
        for name, (server, *_) in cases.items():
            if bool(whole.http.get(f"/v1/allocators/{name}/usage").json()["usage"]) == (server is bare):
                raise RuntimeError("the copy of the service without usage is not the one that ran")
            whole.http.delete(f"/v1/allocators/{name}")
    for what, name, other, target in (
        ("With usage over without", "usual", "bare", 0.95),
        (f"Usage with {MANY_RESOURCES:,} resources, over none", "wide", "wide-bare", 0.95),
        ("With a journal over without", "journal", "usual", 0.75),
    ):
        for kind in KINDS:
            yield compared(f"{what}: {kind}", results[name, kind], results[other, kind], "at least", target)


def _without_usage(folder: Path) -> Path:
    tree = folder / "without-usage"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tree / package, dirs_exist_ok=True)
    (tree / "storage/lua/_pages.lua").write_text("", encoding="utf-8")
    (tree / "storage/lua/_usage.lua").write_text(_NO_USAGE, encoding="utf-8")
    return tree
