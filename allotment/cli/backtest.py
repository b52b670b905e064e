"""`allotment backtest`"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import mean
from typing import Any

from rich.console import Console
from rich.progress import Progress

from allotment.backtesting import backtest_of
from allotment.cli import exits, flags, specs
from allotment.cli.output import Cell, as_json, counted, print_table, print_warnings, shown
from allotment.inputs.reading import Reader
from allotment.report.wording import COLUMN_MEANINGS, SERVING_TITLES, WHAT_IF_TITLE, meaning, what_if_lines

# Where there is no terminal to draw a bar on.
PROGRESS_LINE_EVERY_SECONDS = 5.0
MOST_NAMED_RESOURCES = 5
_COLUMNS = ("of optimum", "unused", "occupancy", "undelivered", "unserved", "over max", "ran out")


def run(args: argparse.Namespace) -> int:
    spec_path, inputs = specs.spec_and_inputs(args)
    if not (spec_path or args.max or args.min or args.resources):
        args.usage_error("give the limits: a SPEC file first, or --max RESOURCE=AMOUNT")
    reader = Reader.of(specs.spec_of(args, spec_path), flags.reading_keywords(args))
    only = None if args.only is None else [name.strip() for name in args.only.split(",")]
    with _progress() as progress:
        stated = specs.as_create_arguments(args, spec_path)
        done = backtest_of(reader, inputs, stated, args.p, only, args.report, progress, args.processes)
    try:
        if args.json:
            print(as_json(done.summary))
        else:
            show(done.summary, done.commands)
    finally:
        # Last, so that a full disk cannot cost the results; and also if their reader has gone away.
        if args.report:
            done.write_report(args.report)
            print(f"Wrote {exits.printable(args.report)}", file=sys.stderr)
    return exits.OK


def show(summary: dict[str, Any], commands: list[str]) -> None:
    results, problem, mode = summary["results"], summary["problem"], summary["best"]
    balancing = problem == "load_balancing"
    print(summary["verdict"])
    if commands and (title := SERVING_TITLES.get(summary["call"])):
        print(f"\n{title}:", *(f"  {exits.printable(command)}" for command in commands), sep="\n")
    sizes = [counted(summary[f"{noun}s"], noun) for noun in ("request", "period", "sample")]
    print("\n{} in {}, {}, seed {}".format(*sizes, summary["seed"]))
    exact = summary["optimum_kind"] == "exact" and not summary["infeasible"]
    kind = "exact LP" if exact else f"a certified {'lower' if balancing else 'upper'} bound"
    print(f"Hindsight optimum: {shown(summary['optimum'])} ({kind})\n")
    rows = [_row(name, result, problem) for name, result in results.items()]
    titles = ["", "makespan" if balancing else "value", *_COLUMNS, ""]
    print_table(titles, rows, text_columns=1, ends_with_text=True)
    if summary["what_if"]:
        lines = [line for entry in summary["what_if"] for line in what_if_lines(entry)]
        print(f"\n{WHAT_IF_TITLE}:", *(f"  {exits.printable(line)}" for line in lines), sep="\n")

    told = [
        title for column, title in enumerate(titles) if title and any(row[column] is not None for row in rows)
    ]
    notes = [f"{title}: {COLUMN_MEANINGS[title]}" for title in told]
    if any(result["tuned_step"] for result in results.values()):
        notes.append("*: a rival whose step size was tuned in hindsight, as no real system can be")
    if any(result["undelivered_share"] for result in results.values()):
        notes.append("Leaving a min undelivered can earn more than the optimum, which delivers them all.")
    if mode and (ran_out := _ran_out(results[mode])[:MOST_NAMED_RESOURCES]):
        first = ", ".join(
            f"{name} {f'at {at:.0%} of the period' if at <= 1 else 'past the horizon'}"
            for at, name in ran_out
        )
        notes.append(f"First to run out under {mode}: {first}.")
    notes += [f"Skipped {name}: {why}" for name, why in summary["skipped"].items()]
    print("", *map(exits.printable, notes), sep="\n")
    print_warnings([*summary["warnings"], *results.get(mode, {}).get("warnings", ())])


def _row(name: str, result: dict[str, Any], problem: str) -> list[Cell]:
    """None for a zero, so that a column with nothing to say is left out."""
    limited = [one for one in result["resources"].values() if one["unused"] is not None]
    rented = [one["occupancy"] for one in limited if one["occupancy"] is not None]
    unused = result["unused_share"] if len(rented) < len(limited) else 0
    shares = [unused, mean(rented or [0]), result["undelivered_share"]]
    ratio_form = "{:.3f}x" if problem == "load_balancing" else "{:.1%}"
    return [
        name + "*" * (result["tuned_step"] is not None),
        result["objective"],
        None if result["ratio"] is None else ratio_form.format(result["ratio"]),
        *(f"{share:.1%}" if share else None for share in shares),
        result["unserved"] or None,
        sum(resource["overspent"] > 0 for resource in result["resources"].values()) or None,
        len(_ran_out(result)) or None,
        meaning(name, problem),
    ]


def _ran_out(result: dict[str, Any]) -> list[tuple[float, str]]:
    """The resources that ran out, each with its earliest time in any period, earliest first."""
    times = {name: set(one["ran_out_at"]) - {None} for name, one in result["resources"].items()}
    return sorted((min(at), name) for name, at in times.items() if at)


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Backtesting", total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    printed = time.monotonic()

    def now_and_then(share: float) -> None:
        nonlocal printed
        if time.monotonic() - printed >= PROGRESS_LINE_EVERY_SECONDS:
            printed = time.monotonic()
            print(f"Backtesting: {share:.0%}", file=sys.stderr)

    yield now_and_then
