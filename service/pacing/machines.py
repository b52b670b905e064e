"""Paced load balancing: a machine's weight grows with the load that it is heading for."""

import numpy as np

from service.core.arrays import Arrays, Floats, Ints, padded
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.pacer import Pricing
from service.pacing.plan import Plan, between_stages, blend

GAIN = 1.5
# Beyond this the exponent grows only as a logarithm, so traffic far over the forecast cannot overflow it.
LINEAR_UP_TO = 10.0
_LARGEST_EXPONENT = 500.0


def fit(spec: Spec, traffic: Traffic, plan: Plan) -> Arrays:
    seen = plan.price > 0
    deviation = np.sqrt(plan.squares[seen].mean()) if plan.squares.any() else 1.0
    return {
        "weight": plan.price,
        "to_come": plan.to_come,
        "cushion": np.array([deviation]),
        "horizon": np.array([spec.horizon]),
    }


class Weights:
    typical = 0.0

    def __init__(self, spec: Spec, arrays: Arrays) -> None:
        machines, growth = len(spec.resources), spec.horizon / float(arrays["horizon"][0])
        weight, to_come = padded(arrays["weight"], machines), padded(arrays["to_come"].T, machines).T * growth
        usual = weight @ to_come / max(weight.sum(), 1.0)
        # A machine that no sample used is taken for an average one.
        to_come[weight == 0] = usual
        self.planned_price = np.where(weight > 0, weight, 1.0)
        self.mean_use = np.zeros(machines)
        self._stages = to_come.shape[1] - 1
        self._beyond_makespan = (to_come - usual[0]).ravel()
        self._span = (usual + arrays["cushion"][0] * np.sqrt(growth)) * (LINEAR_UP_TO / GAIN)

    def pricing(self, resource: Ints, amount: Floats, progress: Floats, request: Ints) -> Pricing:
        stage, through = between_stages(progress, self._stages)
        beyond = amount + blend(self._beyond_makespan, resource * np.int64(self._stages + 1) + stage, through)
        span, weight = blend(self._span, stage, through), self.planned_price.take(resource)

        def prices(uses: slice, used: Floats) -> Floats:
            exponent = LINEAR_UP_TO * np.arcsinh((used + beyond[uses]) / span[uses])
            return weight[uses] * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))

        return prices
