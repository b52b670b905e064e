"""`allotment backtest`"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from allotment.cli import Subparsers, exits, files
from allotment.cli.output import Cell, as_json, counted, print_table, print_warnings, shown

# Where there is no terminal to draw a bar on.
PROGRESS_LINE_EVERY_SECONDS = 5.0
MOST_NAMED_RESOURCES = 5


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "backtest",
        help="see what each mode would have earned on past traffic",
        description="Compare the modes with rivals and with the hindsight optimum. Needs no server.",
    )
    parser.add_argument("spec", metavar="SPEC", help="The allocator, as JSON.")
    parser.add_argument("samples", metavar="SAMPLES", help="What to train on; or, with no LIVE, the one log.")
    parser.add_argument("live", metavar="LIVE", nargs="*", help="The requests of one period, in order.")
    parser.add_argument("--p", type=float, help="The share of the one log to preview. Default: 0.1.")
    parser.add_argument("--seed", type=_seed, help="Fixes the preview and every coin. Default: the spec's.")
    parser.add_argument("--only", metavar="NAME,...", help="Run these modes and rivals, however slow.")
    parser.add_argument("--json", action="store_true", help="Print every figure, as JSON.")
    parser.add_argument("--report", metavar="FILE.html", help="Also write a page with plots.")
    files.add_read_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allotment.backtesting import backtest_of, write_report
    from service.backtest.modes import own_entry

    spec = files.read_spec(args.spec)
    if args.seed is not None:
        spec = replace(spec, seed=args.seed)
    only = None if args.only is None else [name.strip() for name in args.only.split(",")]
    inputs, options = [args.samples, *args.live], files.read_options(args)
    with _progress() as progress:
        found = backtest_of(spec, inputs, options, args.p, only, args.report, progress)
    summary = found.summary()
    if args.json:
        print(as_json(summary))
    else:
        show(summary, own_entry(spec))
    if args.report:  # last, so that a full disk cannot cost the results
        write_report(found, args.report)
        print(f"Wrote {exits.printable(args.report)}", file=sys.stderr)
    return exits.OK


def show(summary: dict[str, Any], mode: str) -> None:
    results, balancing = summary["results"], summary["problem"] == "load_balancing"
    sizes = [counted(summary[f"{noun}s"], noun) for noun in ("request", "period", "sample")]
    print("{} in {}, {}, seed {}".format(*sizes, summary["seed"]))
    exact = summary["optimum_kind"] == "exact" and not summary["infeasible"]
    kind = "exact LP" if exact else f"a certified {'lower' if balancing else 'upper'} bound"
    print(f"Hindsight optimum: {shown(summary['optimum'])} ({kind})\n")
    titles = ["", "makespan" if balancing else "value", "of optimum", "unused", "undelivered"]
    rows = [_row(name, result, "{:.3f}x" if balancing else "{:.1%}") for name, result in results.items()]
    print_table([*titles, "unserved", "over max", "ran out"], rows)

    notes = []
    if any(result["tuned_step"] for result in results.values()):
        notes.append("* Its step size was tuned in hindsight.")
    if any(result["undelivered_share"] for result in results.values()):
        notes.append("Leaving a min undelivered can earn more than the optimum, which delivers them all.")
    if mode in results and (ran_out := _ran_out(results[mode])[:MOST_NAMED_RESOURCES]):
        first = ", ".join(f"{name} at {at:.0%}" for at, name in ran_out)
        notes.append(f"First to run out under {mode}: {first} of the period.")
    notes += [f"Skipped {name}: {why}" for name, why in summary["skipped"].items()]
    print("", *map(exits.printable, notes), sep="\n")
    print_warnings([*summary["warnings"], *results.get(mode, {}).get("warnings", ())])


def _row(name: str, result: dict[str, Any], ratio_form: str) -> list[Cell]:
    """None for a zero, so that a column with nothing to say is left out."""
    shares = [result["unused_share"], result["undelivered_share"]]
    return [
        name + "*" * (result["tuned_step"] is not None),
        result["objective"],
        None if result["ratio"] is None else ratio_form.format(result["ratio"]),
        *(f"{share:.1%}" if share else None for share in shares),
        result["unserved"] or None,
        sum(resource["overspent"] > 0 for resource in result["resources"].values()) or None,
        len(_ran_out(result)) or None,
    ]


def _ran_out(result: dict[str, Any]) -> list[tuple[float, str]]:
    """The resources that ran out, each with its earliest time in any period, earliest first."""
    times = {name: set(one["ran_out_at"]) - {None} for name, one in result["resources"].items()}
    return sorted((min(at), name) for name, at in times.items() if at)


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) < 2**64):
        raise argparse.ArgumentTypeError("must be a whole number from 0 to 2^64 - 1")
    return int(text)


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
