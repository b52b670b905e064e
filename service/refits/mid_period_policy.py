"""A paced policy for the rest of a period, from a forecast and from what is left."""

from typing import Any

import numpy as np

from service import pacing
from service.core.arrays import Arrays, in_section, sums
from service.core.spec import Spec
from service.core.traffic import Folds, Traffic
from service.pacing.price_plan import price_rest
from service.paper.algorithm1_simulate import largest_use, max_use_of
from service.paper.guarantee import no_guarantee
from service.policy.fixed_prices import fixed_price_arrays
from service.policy.spend_plan import arrivals_plan


def mid_period_policy(
    spec: Spec, traffic: Traffic, start: pacing.Start, rng: np.random.Generator, folds: Folds | None
) -> tuple[Arrays, dict[str, Any]]:
    """Its arrays and its report.

    Its curves suit only what is left of this period. So it also holds fixed prices for a whole one, which
    serve from the moment that the next period begins until that has a policy of its own.
    """
    spec = spec.with_horizon(spec.horizon or max(round(traffic.count), 1))
    requests = traffic.requests
    plan = pacing.plan_traffic(spec, traffic, start)
    dual, price, smoothing = price_rest(spec, traffic, pacing.Start.of_period(spec, plan.price))
    shares = dual.shares(price, smoothing)
    accepted = sums(requests.request_of_option, shares, len(requests))

    to_come = plan.to_come.T
    now = min(round(start.progress * plan.stages), plan.stages)
    # What was used by now is known. The plan leads up to that, and on from it.
    so_far = to_come[0] - to_come[: now + 1]
    so_far *= np.divide(start.used, so_far[-1], out=np.zeros(len(price)), where=so_far[-1] > 0)
    arrays = {
        **fixed_price_arrays(price, dual.typical),
        "max_use": max_use_of(spec, largest_use(requests, len(price))),
        "plan": np.concatenate([so_far[:-1], start.used + to_come[now] - to_come[now:]]),
        "arrivals": arrivals_plan(requests.progress, traffic.weight, accepted),
        **in_section("pacing", pacing.fit(spec, traffic, plan, rng, folds)),
    }
    report: dict[str, Any] = {
        "samples": len(requests),
        "p": traffic.effective_size / traffic.count,
        "horizon": spec.horizon,
        "algorithm": spec.algorithm,
        "simulated_value": float(shares @ requests.value),
        "warnings": [],
        "guarantee": no_guarantee(spec),
        "spec_digest": spec.limits_digest,
    }
    return arrays, report
