"""A refit's policy, from a forecast and from what is left."""

from dataclasses import replace
from typing import Any

import numpy as np

from service import pacing
from service.core.arrays import Arrays, in_section, padded, sums
from service.core.batch import Batch
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.price_plan import price_rest
from service.paper.algorithm1_simulate import largest_use, max_use_of
from service.paper.guarantee import no_guarantee
from service.policy.fixed_prices import fixed_price_arrays
from service.policy.spend_plan import arrivals_plan, paced_spend_plan
from service.solvers.reach import closest_plan
from service.training.checking import checked
from service.training.setting import Setting
from service.training.training import train
from service.translation.outliers import temper


def whole_period_policy(
    spec: Spec, requests: Batch, rng: np.random.Generator, setting: Setting
) -> tuple[Arrays, dict[str, Any]]:
    """Its arrays and its report. Paced prices need no simulation, and nobody reads a refit's."""
    if spec.mode != "paced":
        trained = train(spec, requests, setting)
        return trained.arrays, trained.report
    setting, spec, traffic = setting.levelled(spec, Traffic.evenly(requests, spec.horizon))
    return paced_policy(spec, tempered(spec, traffic), pacing.Start.of_period(spec), rng, setting)


def paced_policy(
    spec: Spec, traffic: Traffic, start: pacing.Start, rng: np.random.Generator, setting: Setting
) -> tuple[Arrays, dict[str, Any]]:
    """Curves from the middle of a period suit only what is left of it. So the policy also holds fixed prices
    for a whole one, which serve from the moment that the next period begins until that has a policy.
    """
    spec = spec.with_horizon(spec.horizon or max(round(traffic.count), 1))
    setting, spec, traffic = setting.levelled(spec, traffic)
    start = _within_reach(spec, traffic, _for_levels(spec, traffic, start, setting))
    requests, folds = traffic.requests, setting.translation.folds if setting.translation else None
    plan = pacing.plan_traffic(spec, traffic, start)
    dual, price, smoothing = price_rest(spec, traffic, pacing.Start.of_period(spec, plan.price))
    shares = dual.shares(price, smoothing)
    accepted = sums(requests.request_of_option, shares, len(requests))
    arrays = {
        **fixed_price_arrays(price, dual.typical),
        "max_use": max_use_of(spec, largest_use(requests, len(price))),
        "plan": paced_spend_plan(plan),
        "arrivals": arrivals_plan(requests.progress, traffic.weight, accepted),
        **in_section("pacing", pacing.fit(spec, traffic, plan, rng, folds)),
    }
    check, added = checked(spec, traffic, start, arrays, None, setting)
    report: dict[str, Any] = {
        "samples": len(requests),
        "p": traffic.effective_size / traffic.count,
        "horizon": spec.horizon,
        "algorithm": spec.algorithm,
        "simulated_value": float(shares @ requests.value),
        "warnings": [],
        "guarantee": no_guarantee(spec),
        **check.reported(spec),
        "spec_digest": spec.limits_digest,
    }
    return setting.as_stated({**arrays, **added}, report)


def tempered(spec: Spec, traffic: Traffic, stretch: float = 1.0) -> Traffic:
    """`stretch` is how many times longer a period is than what the traffic covers."""
    weight = stretch * traffic.count / len(traffic)
    return Traffic(temper(traffic.requests, spec, weight).batch, traffic.weight)


def _within_reach(spec: Spec, traffic: Traffic, start: pacing.Start) -> pacing.Start:
    if spec.problem != "packing_covering":
        return start
    rest = traffic.between(start.progress, np.inf)
    reach = closest_plan(rest.requests, np.maximum(spec.upper - start.used, 0.0), start.owed, rest.weight)
    return replace(start, owed=reach.lower) if reach else start


def _for_levels(spec: Spec, traffic: Traffic, start: pacing.Start, setting: Setting) -> pacing.Start:
    """A level is taken to have used the share of its budgets that its past traffic stands for."""
    if not (setting.translation and setting.translation.lives):
        return start
    requests, count = traffic.requests, len(spec.resources)
    weight = traffic.weight[requests.request_of_use]
    is_past = requests.progress[requests.request_of_use] < start.progress
    share = sums(requests.resource, weight * is_past, count) / sums(requests.resource, weight, count).clip(
        1e-9
    )
    is_short_lived = np.isin(setting.translation.resource, list(setting.translation.lives))
    used = np.multiply(
        share, spec.upper, out=padded(start.used, count).copy(), where=is_short_lived & (spec.upper < np.inf)
    )
    return pacing.Start(start.progress, used, padded(start.owed, count), padded(start.price, count))
