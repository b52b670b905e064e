"""What a user should know about a training, in plain words. Healthy input gets no warning."""

from collections.abc import Callable
from functools import partial

import numpy as np

from service.core.arrays import Floats, Ints, take_rows
from service.core.batch import NO_OPTION
from service.core.errors import quoted
from service.paper.algorithm1_simulate import Simulation, largest_use
from service.solvers.reach import NEGLIGIBLE_MISS
from service.training.idleness import idleness
from service.translation.translation import Translation

NAMED_AT_MOST = 5
# `stop` is early if it comes before this share of the requests, and likely from this chance on.
EARLY_SHARE, LIKELY = 0.9, 0.5
# A sample that was cut to less than this share of its size is worth a word.
NOTABLY_SHRUNK = 0.2


def training_warnings(simulation: Simulation, translation: Translation | None) -> list[str]:
    checks: tuple[Callable[[Simulation], list[str]], ...] = (
        _out_of_reach,
        _idle,
        _never_fit,
        _outsized,
        partial(_unused, translation=translation),
        _early_stop,
        _oversized,
        _no_value,
        _past_the_horizon,
    )
    return [warning for check in checks for warning in check(simulation)]


def _out_of_reach(simulation: Simulation) -> list[str]:
    if not simulation.reach:
        return []
    spec = simulation.setup.spec
    reach = simulation.reach.use / simulation.setup.p
    short = np.where(spec.lower > 0, 1 - reach / np.maximum(spec.lower, 1e-9), 0.0)
    excess = np.where(spec.upper < np.inf, reach - spec.upper, 0.0) / np.maximum(reach, 1e-9)
    least = min(NEGLIGIBLE_MISS, max(short.max(), excess.max(), 0.0) / 2)

    def missed(resources: Ints, target: Floats, word: str) -> str:
        def gap(j: int) -> str:
            by = _figure(abs(reach[j] - target[j]))
            return f"reaches {_figure(reach[j])} against {_figure(target[j])}, {by} {word}"

        return f"In the closest plan, {_listed(simulation, resources, gap)}."

    warnings = []
    if len(owed := _worst_first(short, least)):
        warnings.append(
            f"The samples cannot reach every min. {missed(owed, spec.lower, 'short')}"
            " The service will deliver what it can; lower these targets or find more traffic."
        )
    if len(over := _worst_first(excess, least)):
        consequence = (
            "they will be exceeded" if spec.on_exhaustion == "exceed" else "requests will be refused"
        )
        warnings.append(
            f"The samples cannot all be served within every max. {missed(over, spec.upper, 'over')}"
            f" Unless you raise these limits, {consequence}."
        )
    return warnings


def _idle(simulation: Simulation) -> list[str]:
    if not (idle := idleness(simulation)):
        return []
    spec = simulation.setup.spec
    limited = np.isfinite(spec.upper) & (spec.upper > 0)
    wasted = np.divide(idle.wasted, spec.upper, out=np.zeros(len(limited)), where=limited)
    listed = _listed(
        simulation,
        _worst_first(wasted, 0.0),
        lambda j: f"would use {_figure(idle.used[j])} of {_figure(spec.upper[j])}",
    )
    return [
        f"This policy would refuse {idle.refused_share:.0%} of the requests while budget stands idle"
        f"{': ' + listed if listed else ''}. The simulation had only {simulation.setup.p:.3g} of each budget,"
        " the samples over the horizon. Send more samples, check the horizon, or use mode 'independent' or"
        " 'paced'."
    ]


def _never_fit(simulation: Simulation) -> list[str]:
    unfit = simulation.tempered.unfit
    if not unfit.any():
        return []
    listed = _listed(simulation, _worst_first(unfit.astype(np.float64), 0.0), lambda j: f"in {unfit[j]:,}")
    return [
        f"Some options of the samples need more than a whole max, so they can never fit and were left out of"
        f" the prices: {listed}. Check their units, or raise the max and train again."
    ]


def _outsized(simulation: Simulation) -> list[str]:
    outsized = np.sort(simulation.permutation[simulation.tempered.shrunk < NOTABLY_SHRUNK])
    if not len(outsized):
        return []
    more = f" and {len(outsized) - NAMED_AT_MOST:,} more" if len(outsized) > NAMED_AT_MOST else ""
    named = ", ".join(f"samples[{index}]" for index in outsized[:NAMED_AT_MOST].tolist())
    return [
        f"Some samples are far larger than all the rest, and were scaled down so that they set no price:"
        f" {named}{more}. If such requests are usual, send more samples."
    ]


def _unused(simulation: Simulation, translation: Translation | None) -> list[str]:
    spec = simulation.setup.spec
    unused = (largest_use(simulation.shuffled, len(spec.resources)) == 0).nonzero()[0]
    if translation:  # a column of our own making is nothing that the user could have misspelt
        unused = unused[(unused < translation.columns.declared) & (translation.spans[unused] > 0)]
    if not len(unused):
        return []
    return [
        f"No sample uses {_listed(simulation, unused)}, so training learned nothing of the demand there."
        " Check the names, or add samples."
    ]


def _early_stop(simulation: Simulation) -> list[str]:
    """Judges by what the simulation gave the early samples, give or take chance."""
    from scipy.special import log_ndtr  # serving never needs SciPy, which is slow to import

    setup, samples, run = simulation.setup, simulation.tempered.batch, simulation.run
    spec = setup.spec
    if spec.on_exhaustion != "stop" or not np.isfinite(spec.upper).any():
        return []
    early = run.decisions[np.argsort(samples.progress, kind="stable")[: int(EARLY_SHARE * setup.samples)]]
    _, uses = take_rows(samples.use_start, early[early != NO_OPTION])
    resource, amount = samples.resource[uses], samples.amount[uses]
    scale = spec.horizon / max(setup.samples - run.first_position, 1)
    expected = np.bincount(resource, amount, len(spec.upper)) * scale
    deviation = np.sqrt(np.bincount(resource, amount**2, len(spec.upper)) * scale * (1 + scale))
    margin = np.where(expected > 0, (spec.upper - expected) / np.maximum(deviation, 1e-30), np.inf)
    risk = -log_ndtr(margin)
    if 1 - np.exp(-risk.sum()) < LIKELY:
        return []
    at_risk = _listed(simulation, _worst_first(risk, risk.max() / 10))
    return [
        f"on_exhaustion 'stop' is likely to end the period early, with over {1 - EARLY_SHARE:.0%} of its"
        f" requests still to come. Most at risk of running out: {at_risk}. With 'next_best' or 'skip' the"
        " service goes on deciding."
    ]


def _oversized(simulation: Simulation) -> list[str]:
    declared = simulation.setup.spec.declared_max_use
    largest = largest_use(simulation.shuffled, len(declared))
    oversized = (largest > declared).nonzero()[0]
    if not len(oversized):
        return []
    listed = _listed(
        simulation, oversized, lambda j: f"has a use of {_figure(largest[j])} against {_figure(declared[j])}"
    )
    return [f"Some samples use more than the declared max_use: {listed}. Raise max_use, or leave it out."]


def _no_value(simulation: Simulation) -> list[str]:
    """A survey, which never sees values, is the one training that needs none."""
    spec = simulation.setup.spec
    if spec.serves_all or spec.algorithm == "exponential_pricing" or (simulation.shuffled.value > 0).any():
        return []
    return ["No sample has an option with a positive value, so every price is 0. Check the field 'value'."]


def _past_the_horizon(simulation: Simulation) -> list[str]:
    t, horizon = simulation.shuffled.t, simulation.setup.spec.horizon
    late = int((t >= horizon).sum())
    if late <= (1 - EARLY_SHARE) * len(t):
        return []
    return [
        f"{late:,} of {len(t):,} samples have a t at or past the horizon of {horizon:,}. Raise the"
        " horizon, or if the samples span several periods, count t from 0 in each."
    ]


def _worst_first(badness: Floats, above: float) -> Ints:
    bad = (badness > above).nonzero()[0]
    return bad[np.argsort(-badness[bad], kind="stable")]


def _listed(simulation: Simulation, resources: Ints, about: Callable[[int], str] | None = None) -> str:
    names, shown = simulation.setup.spec.names, resources[:NAMED_AT_MOST].tolist()
    items = [f"{quoted(names[j])} {about(j)}" if about else quoted(names[j]) for j in shown]
    if len(resources) > len(shown):
        items.append(f"and {len(resources) - len(shown):,} more")
    return ("; " if about else ", ").join(items)


def _figure(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"
