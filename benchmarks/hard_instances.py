"""Plot the loss on the hard instances of the paper's section 6, against the budget and against p."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from plotly.subplots import make_subplots

from service.backtest.hard_instances import HardInstance, grouped_jobs, hypercube, iid_jobs
from service.core.batch import flatten
from service.core.spec import Mode
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from service.training.training import train

CONSTRUCTIONS = ("hypercube", "i.i.d. jobs", "grouped jobs")
COLOURS: dict[Mode, str] = {"strict": "#d95f02", "independent": "#1b6ca8"}
DIMENSIONS = 3
RESOURCES = 2**DIMENSIONS
SMALLEST_ROOT = 4


class Point(NamedTuple):
    budget: int  # for load balancing, the mean load of a machine
    p: float
    loss: float  # as a share of the hindsight optimum


Curves = dict[tuple[str, str, Mode], list[Point]]  # by construction, what varies, and mode


def build(construction: str, root: int, group_size: int, seed: int) -> HardInstance:
    """The budget is DIMENSIONS * root**2 * group_size; p is 1 / (2 * group_size), or 1 for i.i.d. jobs."""
    if construction == "hypercube":
        return hypercube(DIMENSIONS, root, group_size, seed)
    groups = DIMENSIONS * root**2
    flexible_share = 2 * math.sqrt(math.log(RESOURCES) / groups)  # the proofs' scale, with a smaller constant
    if construction == "i.i.d. jobs":
        return iid_jobs(RESOURCES, groups * group_size, flexible_share, seed)
    return grouped_jobs(RESOURCES, groups, flexible_share, group_size, seed)


def measure(construction: str, root: int, group_size: int, mode: Mode, seeds: int) -> Point:
    budget, losses = DIMENSIONS * root**2 * group_size, []
    for seed in range(seeds):
        instance = build(construction, root, group_size, seed)
        p = len(instance.samples) / len(instance.live)
        # Epsilon shrinks at the theorems' rate. The estimate selects exponential_pricing in mode strict.
        estimate = {"opt_estimate": 5.0 * budget, "beta": 1.4} if instance.problem == "allocation" else {}
        epsilon = math.sqrt(math.log(RESOURCES) / (p * budget))
        spec = instance.spec(mode=mode, seed=seed, epsilon=epsilon, **estimate)
        ledger = Ledger(spec)
        play(Policy(spec, train(spec, flatten(instance.samples, spec).batch).arrays), ledger, instance.live)
        result = ledger.used.max() if spec.serves_all else ledger.value
        losses.append(abs(result / instance.optimum - 1))
    return Point(budget, p, fmean(losses))


def sweep(steps: int, seeds: int) -> Curves:
    roots = [SMALLEST_ROOT * 2**step for step in range(steps)]
    sizes = {
        "budget": [(root, 1) for root in roots],
        "p": [(root, (roots[-1] // root) ** 2) for root in roots],
    }
    return {
        (construction, varied, mode): [measure(construction, *size, mode, seeds) for size in sizes[varied]]
        for construction in CONSTRUCTIONS
        for varied in sizes
        for mode in COLOURS
        if (construction, varied) != ("i.i.d. jobs", "p")
    }


def table(curves: Curves) -> str:
    rows = ["| Instance | Varies | Budget | p | strict | independent |", "|---|---|---|---|---|---|"]
    for construction, varied in dict.fromkeys(key[:2] for key in curves):
        for strict, independent in zip(
            *(curves[construction, varied, mode] for mode in COLOURS), strict=True
        ):
            cells = f"{strict.budget} | 1/{1 / strict.p:.0f} | {strict.loss:.1%} | {independent.loss:.1%}"
            rows.append(f"| {construction} | {varied} | {cells} |")
    return "\n".join(rows)


def page(curves: Curves) -> str:
    panels = list(dict.fromkeys(key[:2] for key in curves))
    places = {panel: (1 + (panel[1] == "p"), 1 + CONSTRUCTIONS.index(panel[0])) for panel in panels}
    figure = make_subplots(rows=2, cols=len(CONSTRUCTIONS), column_titles=CONSTRUCTIONS)
    for (construction, varied, mode), points in curves.items():
        row, col = places[construction, varied]
        x = [getattr(point, varied) for point in points]
        figure.add_scatter(
            x=x,
            y=[point.loss for point in points],
            name=mode,
            legendgroup=mode,
            showlegend=(row, col) == (1, 1),
            line_color=COLOURS[mode],
            row=row,
            col=col,
        )
        fixed = f"p = {points[0].p:g}" if varied == "budget" else f"budget = {points[0].budget}"
        figure.update_xaxes(title=f"{varied} ({fixed})", type="log", tickvals=x, row=row, col=col)
    figure.update_yaxes(type="log", tickformat=".1~%", dtick="D2")
    figure.update_layout(title="Loss against the hindsight optimum", template="plotly_white", height=800)
    return str(figure.to_html(include_plotlyjs=True))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_instances", description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("build/hard_instances.html"), help="the page to write"
    )
    parser.add_argument("--seeds", type=int, default=8, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--steps", type=int, default=4, choices=range(1, 6), help="points on each curve")
    options = parser.parse_args(arguments)
    curves = sweep(options.steps, options.seeds)
    print(table(curves))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(page(curves), encoding="utf-8")
    print(f"\nPlots: {options.output}")


if __name__ == "__main__":
    main()
