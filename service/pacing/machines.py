"""Paced load balancing: a machine's weight grows with the load that it is heading for."""

import numpy as np

from service.core.arrays import Arrays, Floats, padded, sums
from service.core.batch import Batch
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.pacer import Pricing
from service.pacing.price_plan import Plan, between_stages, blend

GAIN = 1.5
# It keeps workers that hold one view from all picking one machine.
JOB_NOISE = 0.005
# Beyond this the exponent grows only as a logarithm, so traffic far over the forecast cannot overflow it.
LINEAR_UP_TO = 10.0
_LARGEST_EXPONENT = 500.0
# The load so far must be this many standard deviations from the plan's before the plan is scaled at all.
DOUBT = 2.0
# Both loads start from this share of a job, so that their ratio is 1 when nothing has happened.
LEAST_JOBS = 0.1
_LARGEST_LOG_SCALE = 50.0
# The plan's timing is trusted while loads stray from it by no more than chance, plus this share of the load
# so far. At twice that it gives way to a plan in which all machines fill evenly, and is held to that.
STRAYING = 0.1


def fit(spec: Spec, traffic: Traffic, plan: Plan) -> Arrays:
    seen = plan.price > 0
    deviation = np.sqrt(plan.squares[seen].mean()) if plan.squares.any() else 1.0
    return {
        "weight": plan.price,
        "to_come": plan.to_come,
        "variance": np.array([1 + traffic.count / traffic.effective_size]),
        "cushion": np.array([deviation]),
        "horizon": np.array([spec.horizon]),
    }


class Weights:
    typical = 0.0
    job_noise = JOB_NOISE

    def __init__(self, spec: Spec, arrays: Arrays) -> None:
        machines, growth = len(spec.resources), spec.horizon / float(arrays["horizon"][0])
        weight, to_come = padded(arrays["weight"], machines), padded(arrays["to_come"].T, machines).T * growth
        usual = weight @ to_come / max(weight.sum(), 1.0)
        # A machine that no sample used is taken for an average one.
        to_come[weight == 0] = usual
        self.planned_price = np.where(weight > 0, weight, 1.0)
        self.mean_use = np.zeros(machines)
        self._stages = to_come.shape[1] - 1
        self._whole = to_come[:, 0]
        self._share = 1 - usual / (usual[0] or 1.0)
        self._so_far = (to_come[:, :1] - to_come).ravel()
        self._makespan = usual[0]
        deviation = arrays["cushion"][0] * np.sqrt(growth)
        self._tolerance = deviation + 1e-100
        self._foresight = float(arrays["foresight"][0]) if "foresight" in arrays else 1.0
        self._job = deviation**2 / (usual[0] or 1.0)  # the size of the job that a unit of load is part of
        self._span = (usual + deviation) * (LINEAR_UP_TO / GAIN)
        # Chance in the traffic and in the samples, 1 + 1 / p. A policy of format 1 is never scaled.
        self._variance = float(arrays.get("variance", np.array([1e100]))[0])

    def pricing(self, requests: Batch, progress: Floats) -> Pricing:
        resource, amount, request = requests.resource, requests.amount, requests.request_of_use
        stage, through = between_stages(progress, self._stages)
        cell = resource * np.int64(self._stages + 1) + stage
        so_far, whole = blend(self._so_far, cell, through), self._whole.take(resource)
        evenly = self._makespan * blend(self._share, stage, through)
        # What a machine is kept free for, beyond an even share of the work to come.
        reserved = whole - so_far - (self._makespan - evenly)
        span, weight = blend(self._span, stage, through), self.planned_price.take(resource)
        close = np.minimum(span, (evenly + self._tolerance) * (LINEAR_UP_TO / GAIN))
        planned, even, weights, count = (
            sums(request, each, len(requests))
            for each in (weight * so_far, weight * evenly, weight, weight**0)
        )
        slack = STRAYING * planned / weights.clip(1e-300)
        floor = LEAST_JOBS * self._job + 1e-200

        def prices(uses: slice, used: Floats) -> Floats:
            owner = request[uses]
            jobs = slice(owner[0], owner[-1] + 1) if len(owner) else slice(0, 0)
            owner = owner - jobs.start
            load = sums(owner, weight[uses] * used, jobs.stop - jobs.start)
            # Work that comes before its time looks like heavier work, but not beside the even plan.
            ratio = np.minimum(
                (load + floor) / (planned[jobs] + floor), (load / (even[jobs] + floor)).clip(1)
            )
            off = sums(owner, (used / ratio.take(owner) - so_far[uses]) ** 2, len(load)) / count[jobs].clip(1)
            trust = (2 - np.sqrt(off) / (self._tolerance / ratio.clip(1) + slack[jobs])).clip(0, 1)
            scale = self._scale(load, even[jobs] + trust * (planned[jobs] - even[jobs]))
            scale = np.minimum(scale, scale**trust).take(owner)
            trust = self._foresight * trust.take(owner)
            ahead = (used + amount[uses]) / scale - evenly[uses] + trust * reserved[uses]
            exponent = LINEAR_UP_TO * np.arcsinh(ahead / (close[uses] + trust * (span[uses] - close[uses])))
            price: Floats = weight[uses] * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
            return price

        return prices

    def _scale(self, load: Floats, planned: Floats) -> Floats:
        """The load so far over the planned load so far, on the machines that a job may use, beyond chance."""
        floor = LEAST_JOBS * self._job + 1e-200
        log = np.log(load + floor) - np.log(planned + floor)
        variance = self._variance * self._job / (np.maximum(load, planned) + floor)
        trusted = np.maximum(log * log - DOUBT**2 * variance, 0.0) / np.where(log == 0, 1.0, log)
        scale: Floats = np.exp(np.clip(trusted, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
        return scale


class EarliestFinish:
    """With no plan, an option costs the time at which its last machine would finish."""

    typical = job_noise = 0.0

    def __init__(self, machines: int) -> None:
        self.planned_price = np.ones(machines)
        self.mean_use = np.zeros(machines)

    def pricing(self, requests: Batch, progress: Floats) -> Pricing:
        size = requests.cost(np.ones(1))[requests.option_of_use]

        def prices(uses: slice, used: Floats) -> Floats:
            option, amount = requests.option_of_use[uses], requests.amount[uses]
            option = option - option[:1]
            finish = np.zeros(option.max(initial=0) + 1)
            np.maximum.at(finish, option, (used + amount) * (amount > 0))
            return np.divide(finish[option], size[uses], out=np.ones(len(option)), where=amount > 0)

        return prices
