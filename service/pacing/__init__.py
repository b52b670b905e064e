"""Paced mode: prices that respond to the ledger and to progress through the period. See docs/pacing.md."""

from service.black_boxes.protocol import Run, Setup
from service.core.arrays import Arrays
from service.core.batch import Batch
from service.core.spec import Spec
from service.pacing import curves, machines, tabulate
from service.pacing.pacer import Pacer, progress_of
from service.pacing.plan import plan_samples

__all__ = ["Pacer", "fit", "progress_of", "restore"]


def fit(setup: Setup, shuffled: Batch, run: Run) -> Arrays:
    """Every sample must have a progress."""
    plan = plan_samples(setup, shuffled, run.histories["prices"][-1])
    if setup.spec.problem == "load_balancing":
        return machines.fit(setup, plan)
    return tabulate.fit(setup, shuffled, plan)


def restore(spec: Spec, arrays: Arrays) -> Pacer:
    """The spec is today's: its limits and horizon may have changed, and it may have gained resources."""
    if spec.problem == "load_balancing":
        return Pacer(spec, machines.Weights(spec, arrays))
    return Pacer(spec, curves.Curves(spec, arrays))
