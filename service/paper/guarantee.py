"""Whether a theorem of the paper covers a trained policy, and how small an epsilon its budgets support."""

import math
from typing import Any

import numpy as np

from service.core.errors import quoted
from service.core.spec import Spec
from service.paper.algorithm1_simulate import Simulation, largest_use

# By problem and black box, in strict mode. Theorems 4.1 and 5.1 hold for any black box.
THEOREMS = {
    ("allocation", "krtv"): "Theorem 4.1 and Corollary 4.4",
    ("allocation", "exponential_pricing"): "Theorem 4.1 and Corollary 4.16",
    ("allocation", "resolve"): "Theorem 4.1",
    ("packing_covering", "experts"): "Theorem 5.1 and Corollary 5.4",
    ("packing_covering", "resolve"): "Theorem 5.1",
    ("load_balancing", "experts"): "Theorem 5.5",
}
SMALLEST_EPSILON = 1e-15


def guarantee(simulation: Simulation) -> dict[str, Any]:
    spec = simulation.setup.spec
    theorem = THEOREMS.get((spec.problem, spec.algorithm)) if spec.mode == "strict" else None
    resource, budget = _smallest_budget(simulation)
    p = min(simulation.setup.p, 1.0)
    epsilon = None if budget is None else _smallest_epsilon(spec, p, budget)
    needed = budget_needed(spec, p, spec.epsilon)

    obstacles = _unmet_conditions(simulation) if theorem else []
    if theorem and budget is None:
        obstacles.append(
            "the optimal makespan is unknown"
            if spec.problem == "load_balancing"
            else "no resource has a limit"
        )
    elif theorem and budget is not None and budget < needed:
        obstacles.append(f"epsilon {spec.epsilon:g} needs a budget of {needed:,.0f} times max_use")

    if not theorem:
        sentences = [_no_theorem(spec)]
    elif obstacles:
        sentences = [f"{theorem} would cover this policy, but {'; '.join(obstacles)}."]
    else:
        sentences = [
            f"This policy meets the stated conditions of {theorem} at epsilon {spec.epsilon:g}, if the"
            " samples are a uniformly random preview of independent requests."
        ]
    if resource is not None and budget is not None:
        sentences.append(_about_budget(spec, resource, budget, epsilon))
    if theorem and spec.algorithm == "resolve":
        sentences.append("It ties the live result to the simulated one; nothing ties resolve to the optimum.")
    if theorem and spec.algorithm == "exponential_pricing":
        sentences.append("It also takes opt_estimate and beta on trust.")
    sentences.append("The black boxes' own constants are not explicit in the paper, and are not checked.")
    return {
        "applies": bool(theorem and not obstacles),
        "theorem": theorem,
        "resource": resource,
        "budget": budget,
        "epsilon": epsilon,
        "detail": " ".join(sentences),
    }


def no_guarantee(spec: Spec) -> dict[str, Any]:
    unknown = dict.fromkeys(("theorem", "resource", "budget", "epsilon"))
    return {"applies": False, **unknown, "detail": _no_theorem(spec)}


def _no_theorem(spec: Spec) -> str:
    return f"No theorem covers {spec.algorithm} for {spec.problem} in mode {spec.mode}."


def outdated(found: dict[str, Any]) -> dict[str, Any]:
    """The guarantee of a policy whose limits or horizon have changed since it was trained."""
    if not found["applies"]:
        return found
    detail = f"{found['theorem']} covered this policy, but the spec has changed since; train again."
    return found | {"applies": False, "detail": detail}


def budget_needed(spec: Spec, p: float, epsilon: float) -> float:
    """The largest explicit requirement in the proofs, in units of `max_use`."""
    resources = max(len(spec.resources), 1)
    if spec.problem == "allocation":
        constant = 40 * math.log(2 * resources / epsilon)  # the proof of Lemma 4.9
    elif spec.problem == "packing_covering":
        constant = 192 * math.log(8 * resources / spec.delta)  # Lemma 5.3
    else:
        # By Lemma 5.6, this keeps Algorithm 3's estimate within 1 + 2 epsilon of the optimum.
        constant = 2592 * math.log(16 * resources / spec.delta) / (2 - epsilon)
    return constant / p / epsilon / epsilon


def _largest_epsilon(spec: Spec) -> float:
    return 0.5 if spec.problem == "allocation" else 1.0


def _smallest_epsilon(spec: Spec, p: float, budget: float) -> float | None:
    """Rounded up to three digits, so that the reported figure is itself supported."""
    from scipy.optimize import brentq  # serving never needs SciPy, which is slow to import

    largest = _largest_epsilon(spec)
    if budget <= budget_needed(spec, p, largest):
        return None
    exact = brentq(
        lambda epsilon: budget_needed(spec, p, epsilon) - budget,
        SMALLEST_EPSILON,
        largest,
        xtol=SMALLEST_EPSILON,
    )
    digits = 2 - math.floor(math.log10(exact))
    return float(math.ceil(exact * 10**digits) / 10**digits)


def _smallest_budget(simulation: Simulation) -> tuple[str | None, float | None]:
    """For load balancing the optimal makespan takes the budget's place, where Algorithm 3 measured it."""
    spec, max_use = simulation.setup.spec, simulation.setup.max_use
    if spec.problem == "load_balancing":
        makespan = simulation.run.histories.get("makespan_by_sample")
        if makespan is None or not len(max_use):
            return None, None
        budgets = makespan.item() / max_use
    else:
        budgets = np.minimum(spec.upper, np.where(spec.lower > 0, spec.lower, np.inf)) / max_use
    if not np.isfinite(budgets).any():
        return None, None
    return spec.names[int(budgets.argmin())], float(budgets.min())


def _unmet_conditions(simulation: Simulation) -> list[str]:
    setup, spec = simulation.setup, simulation.setup.spec
    conditions = {
        f"p is {setup.p:g} and must be at most 1": setup.p > 1,
        "no plan for the samples meets every min and max": simulation.reach is not None,
        "burn_in must be 0": spec.burn_in > 0,
        "some samples use more than max_use": (
            largest_use(simulation.shuffled, len(setup.max_use)) > setup.max_use
        ).any(),
        "on_exhaustion must be stop": spec.problem == "allocation" and spec.on_exhaustion != "stop",
        "on_exhaustion must be exceed": spec.problem == "packing_covering" and spec.on_exhaustion != "exceed",
        "machines must have no max": spec.problem == "load_balancing" and np.isfinite(spec.upper).any(),
        "delta must be below epsilon": spec.serves_all and spec.delta >= spec.epsilon,
        f"epsilon must be below {_largest_epsilon(spec):g}": spec.epsilon >= _largest_epsilon(spec),
    }
    return [condition for condition, unmet in conditions.items() if unmet]


def _about_budget(spec: Spec, resource: str, budget: float, epsilon: float | None) -> str:
    subject = "The estimated optimal makespan" if spec.problem == "load_balancing" else "The smallest budget"
    supported = "no epsilon" if epsilon is None else f"an epsilon of {epsilon:g} or more"
    return (
        f"{subject} is {budget:,.6g} times the max_use of {quoted(resource)}, which supports {supported}"
        " by the paper's explicit constants."
    )
