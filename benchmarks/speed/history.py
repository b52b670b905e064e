"""What keeping usage and the journal costs each decision."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed import traffic
from benchmarks.speed.commits import PACKAGES, ROOT
from benchmarks.speed.figures import Figure
from benchmarks.speed.rig import Rig, prepare
from benchmarks.speed.runs import Result, compared, decide_rate, in_turns

KINDS = ("single", "batch")
# Usage cannot be turned off, so a copy of the service gets this in place of its Lua.
_NO_USAGE = "local function nothing() end\nlocal usage = {count = nothing, save = nothing}\n"


def measure(rig: Rig, rounds: int, seconds: int) -> Iterator[Figure]:
    with rig.service() as whole, rig.service(_without_usage(rig.folder)) as bare:
        servers = {"bare": bare, "usual": whole, "journal": whole}
        for name, server in servers.items():
            spec = traffic.spec() | {"journal_entries": 100_000 if name == "journal" else 0}
            prepare(server, name, spec, rig.samples(10_000))

        def run(case: tuple[str, str], seconds: int) -> Result:
            name, kind = case
            return decide_rate(rig, servers[name], name, kind, rig.bodies(kind), seconds)

        results = in_turns(list(servers), KINDS, run, rounds * seconds)
        has_usage = [bool(whole.http.get(f"/v1/allocators/{name}/usage").json()["usage"]) for name in servers]
        if has_usage != [False, True, True]:
            raise RuntimeError("the copy of the service without usage is not the one that ran")
        for name in servers:
            whole.http.delete(f"/v1/allocators/{name}")
    for what, name, other, target in (
        ("usage", "usual", "bare", 0.95),
        ("a journal", "journal", "usual", 0.75),
    ):
        for kind in KINDS:
            title = f"With {what} over without: {kind}"
            yield compared(title, results[name, kind], results[other, kind], "at least", target)


def _without_usage(folder: Path) -> Path:
    tree = folder / "without-usage"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tree / package, dirs_exist_ok=True)
    (tree / "storage/lua/_usage.lua").write_text(_NO_USAGE, encoding="utf-8")
    return tree
