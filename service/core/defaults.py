"""What a spec's unstated fields default to, by problem and mode."""

import secrets
from typing import Any

from service.core.errors import Invalid, quoted
from service.core.spec import Algorithm, Mode, OnExhaustion, Problem, Resource, Spec

EPSILON = 0.05
RESOLVE_BURN_IN = 0.75


def make_spec(horizon: int, resources: dict[str, Resource], **stated: Any) -> Spec:
    """Fill in the fields that are absent or None, and refuse those that contradict each other."""
    stated = {field: value for field, value in stated.items() if value is not None}
    problem: Problem = stated.get("problem", "allocation")
    mode: Mode = stated.get("mode", "independent")
    algorithm = stated.get("algorithm", _algorithm(problem, mode, "opt_estimate" in stated))
    defaults: dict[str, Any] = {
        "problem": problem,
        "mode": mode,
        "algorithm": algorithm,
        "on_exhaustion": _on_exhaustion(problem, mode),
        "epsilon": EPSILON,
        "delta": stated.get("epsilon", EPSILON) / 5,  # the theorems need delta below epsilon
        "burn_in": RESOLVE_BURN_IN if algorithm == "resolve" and mode != "strict" else 0.0,
        "opt_estimate": None,
        "beta": 1.0 if "opt_estimate" in stated else None,
        "seed": secrets.randbits(53),  # survives a JSON parser that has only doubles
        "window": None,
        "retention_seconds": None,
        "learn": False,
    }
    spec = Spec(horizon=horizon, resources=resources, **(defaults | stated))
    check_consistent(spec)
    return spec


def check_consistent(spec: Spec) -> None:
    if spec.on_exhaustion == "exceed" and spec.problem != "packing_covering":
        raise _clash("on_exhaustion: 'exceed' is for packing_covering only; use stop, skip or next_best")
    if spec.mode == "paced" and spec.algorithm != "resolve":
        detail = f"algorithm: paced mode builds on 'resolve'; {spec.algorithm!r} needs strict or independent"
        raise Invalid(detail, "unsuitable_algorithm")
    for name, resource in spec.resources.items():
        if resource.min and spec.problem != "packing_covering":
            raise _clash(f"resources[{quoted(name)}].min: a minimum needs problem 'packing_covering'")
        if resource.min is not None and resource.max is not None and resource.min > resource.max:
            raise _clash(f"resources[{quoted(name)}]: min {resource.min:f} is above max {resource.max:f}")


def _clash(detail: str) -> Invalid:
    return Invalid(detail, "inconsistent_spec")


def _algorithm(problem: Problem, mode: Mode, has_estimate: bool) -> Algorithm:
    if mode != "strict":
        return "resolve"
    if problem != "allocation":
        return "experts"
    return "exponential_pricing" if has_estimate else "krtv"


def _on_exhaustion(problem: Problem, mode: Mode) -> OnExhaustion:
    if mode != "strict":
        return "next_best"
    return "exceed" if problem == "packing_covering" else "stop"
