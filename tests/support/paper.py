"""Small instances for the paper's algorithms, and one period of training and deciding without a server."""

from decimal import Decimal

import numpy as np

from service.backtest.learning import Learner
from service.core.batch import flatten
from service.core.defaults import make_spec
from service.core.request import Option, Request
from service.core.samples import gather_samples
from service.core.spec import Resource
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from service.solvers import lp
from service.training.training import problem_of, train_on


def ranking_of(policy, spec, requests, view=None):
    keys = np.arange(len(requests), dtype=np.uint64)
    return policy.rank(requests, flatten(requests, spec), keys, view, 0.0)


def spec_of(horizon, resources, **stated):
    """Strict and seeded unless stated. A resource is a bare `max`, or a dict of its fields."""
    limits = {name: r if isinstance(r, dict) else {"max": r} for name, r in resources.items()}
    parsed = {name: Resource(**{k: Decimal(str(v)) for k, v in r.items()}) for name, r in limits.items()}
    return make_spec(horizon, parsed, **({"mode": "strict", "seed": 1} | stated))


def offer(*options, t=None):
    """A request from (value, use) pairs."""
    return Request([Option(f"o{k}", float(value), use) for k, (value, use) in enumerate(options)], t=t)


def batch_of(requests, spec):
    return flatten(requests, spec).batch


def samples_of(requests, spec):
    return gather_samples([requests], spec)


def learner_of(spec, samples, **options):
    return Learner(spec, None if samples is None else problem_of(spec, samples_of(samples, spec)), **options)


def trained_on(spec, samples):
    return train_on(problem_of(spec, samples_of(samples, spec)))


def period(spec, trained, live):
    """The ledger after the live requests."""
    ledger = Ledger(spec)
    play(Policy(spec, trained.arrays), ledger, live)
    return ledger


def optimum(spec, live):
    return lp.solve(spec.problem, batch_of(live, spec), spec.upper, spec.lower).objective


def rising_values(rng, count, names, spread=0.5):
    """Each request wants one unit of either of two resources, and later requests are worth more."""
    value = (1 + 4 * np.arange(count) / count)[:, None] * rng.uniform(1 - spread, 1 + spread, (count, 2))
    wanted = rng.random((count, len(names))).argsort()[:, :2]
    return [
        offer(*[(value[t, k], {names[j]: 1.0}) for k, j in enumerate(wanted[t])], t=t) for t in range(count)
    ]


def flexible_first(count, machines):
    """Two thirds of the jobs can run anywhere. The rest come last, and fit only a third of the machines."""
    anywhere = offer(*[(0, {f"m{j}": 1.0}) for j in range(machines)]).options
    flexible = 2 * count // 3
    return [Request(anywhere if t < flexible else [anywhere[t % (machines // 3)]], t=t) for t in range(count)]


def deliveries(rng, count, names):
    """Each request goes to one of two resources, in amounts that drift. The first is mostly offered early."""
    requests = []
    for t in range(count):
        weights = np.ones(len(names))
        weights[0] = 3 - 2.8 * t / count
        wanted = (rng.exponential(size=len(names)) / weights).argsort()[:2]
        requests.append(
            offer(*[(0, {names[j]: rng.uniform(0.2, 0.6) + 0.4 * t / count}) for j in wanted], t=t)
        )
    return requests
