"""The service's own modes, as a backtest runs them."""

from service.black_boxes import black_box
from service.core.batch import Batch
from service.core.defaults import make_spec
from service.core.spec import Mode, Spec

# A slow black box solves an LP for every sample and every request, in about ten milliseconds each.
QUICK_UP_TO_PROGRAMS = 1_000


def spec_for(mode: Mode, spec: Spec) -> Spec:
    """The spec itself in its own mode. Another mode gets the same problem, and its own defaults."""
    if mode == spec.mode:
        return spec
    kept = ("problem", "seed", "epsilon", "delta", "opt_estimate", "beta")
    return make_spec(spec.horizon, spec.resources, mode=mode, **{name: getattr(spec, name) for name in kept})


def why_too_slow(spec: Spec, samples: Batch, requests: int) -> str | None:
    programs = len(samples) + requests
    if not black_box(spec.algorithm).SLOW or programs <= QUICK_UP_TO_PROGRAMS:
        return None
    return (
        f"{spec.algorithm} would solve {programs:,} linear programs; to run it anyway, make {spec.mode} "
        "the spec's mode, or name it in `only`"
    )
