"""Seeded traffic as the engine takes it, and what an allocator in memory earns on it."""

import numpy as np
from msgspec.structs import replace

from api.formats.parsing import validate
from api.formats.schemas.specs import SpecBody
from service.core.limits import Limits
from service.core.request import Option, Outcome, Request
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from tests.support.paper import learner_of, trained_on
from tests.support.times import DAY

HOUR = 3600
MONDAY = 4 * DAY + 3000 * 7 * DAY


def stated_spec(resources, mode="paced", **fields):
    body = {"resources": resources, "mode": mode, "clock": "requests", "seed": 1, **fields}
    return validate(SpecBody, body, Limits()).to_spec()


def arrivals(seed, rate_by_hour, start=MONDAY):
    """Times of requests that come at random, so many in each hour on average."""
    rng = np.random.default_rng(seed)
    hours = np.arange(len(rate_by_hour)).repeat(rng.poisson(rate_by_hour))
    return np.sort(start + (hours + rng.random(len(hours))) * HOUR)


def asking(seed, times, held_seconds=None, spread=1.0, **use):
    """A request at each time. With `held_seconds` its use comes back, after about so long."""
    rng = np.random.default_rng(seed)
    use = {name: float(amount) for name, amount in use.items()} or {"a": 1.0}

    def option():
        taken = Option("accept", float(rng.lognormal(0, spread)), use)
        seconds = held_seconds and float(held_seconds * rng.uniform(0.5, 1.5))
        return replace(taken, outcome=Outcome(use={}, seconds=seconds)) if seconds else taken

    return [Request([option()], time=time) for time in np.asarray(times, float).tolist()]


def with_option(request, **fields):
    return replace(request, options=[replace(request.options[0], **fields)])


def value_of(decisions):
    return sum(each.option.value for each in decisions if each.option)


def first_come(spec, live):
    ledger, decisions = Ledger(spec), []
    for request in live:
        ledger.advance(request.time)
        decisions.append(ledger.decide(sorted(request.options, key=lambda option: -option.value), request))
    return value_of(decisions)


def decided(spec, samples, live):
    if spec.learn:
        return learner_of(spec, samples).play(live)
    trained = trained_on(spec, samples)
    spec = spec.with_horizon(trained.report["horizon"])
    return play(Policy(spec, trained.arrays), Ledger(spec), live)


def earned(spec, samples, live):
    return value_of(decided(spec, samples, live))
