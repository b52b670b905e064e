"""The service's own modes, as a backtest runs them."""

from typing import get_args

from service.black_boxes import black_box
from service.core.batch import Batch
from service.core.defaults import make_spec
from service.core.spec import Mode, Spec

# A slow black box solves an LP for every sample and every request, in about ten milliseconds each.
QUICK_UP_TO_PROGRAMS = 1_000


MODES: tuple[Mode, ...] = get_args(Mode)
# `paced` with `learn`: after the samples, and with none.
LEARNERS = ("learning", "cold")
QUICK_UP_TO_LEARNED_PERIODS = 60


def spec_for(name: str, spec: Spec) -> Spec:
    """The spec itself in its own mode. Another mode gets the same problem, and its own defaults.

    A `paced` spec is run both without `learn` and, as `learning`, with it.
    """
    mode = "paced" if name in LEARNERS else name
    if mode == spec.mode:
        return spec.changed(learn=name in LEARNERS) if mode == "paced" else spec
    kept = {
        field: getattr(spec, field)
        for field in (
            "problem",
            "seed",
            "epsilon",
            "delta",
            "opt_estimate",
            "beta",
            "window",
            "clock",
            "timezone",
            "season_days",
        )
    }
    return make_spec(spec.horizon, spec.resources, mode=mode, learn=name in LEARNERS, **kept)


def own_entry(spec: Spec) -> str:
    """The entry that shows what this very spec would do."""
    return "learning" if spec.learn and spec.mode == "paced" else spec.mode


def why_too_slow(spec: Spec, samples: Batch, requests: int, periods: int = 1) -> str | None:
    if spec.learn and periods > QUICK_UP_TO_LEARNED_PERIODS:
        return f"it would refit through {periods:,} periods; to run it anyway, name it in `only`"
    programs = len(samples) + requests
    if not black_box(spec.algorithm).SLOW or programs <= QUICK_UP_TO_PROGRAMS:
        return None
    return (
        f"{spec.algorithm} would solve {programs:,} linear programs; to run it anyway, make {spec.mode} "
        "the spec's mode, or name it in `only`"
    )
