"""Print the table of docs/reference/results.md: every mode and rival on a folder of workloads.

Usage: python -m benchmarks.quality DIR [NAME...]. A workload is a folder that holds spec.json,
samples.ndjson and one live-NN.ndjson for each period. A dagger marks `resolve` standing in for a
black box that would take too long.
"""

import argparse
import sys
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from allotment.inputs.files import spec_of
from allotment.inputs.reading import Reader
from service.backtest import run_backtest
from service.backtest.modes import spec_for, why_too_slow
from service.backtest.rivals import RIVALS
from service.backtest.run import OURS, course_of, run_mode
from service.core.samples import gather_samples

SEEDS_APART = 1000


def column(folder: Path, seeds: int, over_greedy: bool = False) -> dict[str, str]:
    """One workload's cells, by the row that they stand in."""
    spec = replace(spec_of(folder / "spec.json"), seed=0)
    files = [folder / "samples.ndjson", *sorted(folder.glob("live-*"))]
    past, *live = map(Reader.of(spec, {}).requests, files)
    samples = gather_samples(past, spec)
    periods = [[request for chunk in chunks for request in chunk] for chunks in live]
    found = run_backtest(spec, samples, periods, only=["greedy"] if over_greedy else RIVALS[spec.problem])

    def cell(objective: float, shortfall: float) -> str:
        if over_greedy:
            return f"{objective / found.results['greedy'].objective:.2f}"
        if found.infeasible or found.optimum <= 0:
            return "no optimum"
        ratio = objective / found.optimum
        figure = f"{ratio:.3f}" if spec.problem == "load_balancing" else f"{ratio:.1%}"
        return f"{figure} ({shortfall:.1%})" if spec.lower.any() else figure

    optimum = f"{found.optimum:,.{0 if found.optimum >= 1000 else 2}f}"
    cells = {} if over_greedy else {"Optimum": optimum if found.exact else f"{optimum} (bound)"}
    courses = [course_of(spec, samples, [period])[0] for period in periods]
    for mode in OURS[bool(samples.outcomes or spec.named or over_greedy) :]:  # `strict` has neither
        own, mark = spec_for(mode, found.spec if mode == "cold" else spec), ""
        if why_too_slow(own, samples.batch, sum(map(len, periods))):
            own, mark = replace(own, algorithm="resolve"), "†"
        runs = [
            run_mode(replace(own, seed=SEEDS_APART * seed + k), None if mode == "cold" else samples, course)
            for seed in range(seeds)
            for k, course in enumerate(courses)
        ]
        objective = sum(run.objective for run in runs) / seeds
        cells[f"`{mode}`"] = cell(objective, mean(run.shortfall for run in runs)) + mark
    for name, result in found.results.items():
        tuned = "" if result.tuned_step is None else ", tuned"
        cells[f"`{name}`{tuned}"] = cell(result.objective, result.shortfall)
    return cells


def table(columns: dict[str, dict[str, str]]) -> str:
    titles = dict.fromkeys(title for cells in columns.values() for title in cells)
    rows = [["", *columns], ["---", *["--:"] * len(columns)]]
    rows += [[title, *(cells.get(title, "") for cells in columns.values())] for title in titles]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="Default: every workload in the folder.")
    parser.add_argument("--seeds", type=int, choices=range(1, 101), default=3, metavar="N")
    parser.add_argument("--over-greedy", action="store_true", help="Show ratios to first come, first served.")
    args = parser.parse_intermixed_args(argv)
    names = args.names or sorted(spec.parent.name for spec in args.folder.glob("*/spec.json"))
    if not names:
        parser.error(f"{args.folder} holds no NAME/spec.json")
    columns = {}
    for name in names:
        print(f"running {name}", file=sys.stderr)
        columns[name] = column(args.folder / name, args.seeds, args.over_greedy)
    print(table(columns))


if __name__ == "__main__":
    main()
