"""The checks that more than one black box makes of a spec."""

from service.core.errors import Invalid
from service.core.spec import Spec


def require_allocation(spec: Spec) -> None:
    if spec.problem != "allocation":
        raise Invalid(
            f"algorithm: {spec.algorithm!r} is for problem 'allocation';"
            f" for {spec.problem!r} use 'resolve', or 'experts' in mode strict",
            "unsuitable_algorithm",
        )
    if spec.mode == "strict" and spec.epsilon >= 0.5:
        raise Invalid(
            "epsilon: mode strict simulates 1 - 2 epsilon of each budget, which leaves none;"
            " choose an epsilon below 0.5",
            "budget_too_small",
        )
