"""However a replay cuts its batches, each request is decided as if it had come alone."""

import numpy as np
import pytest

from api.formats.parsing import validate
from api.formats.schemas.specs import SpecBody
from service.backtest.learning import Keeper
from service.core.accounts import Accounts
from service.core.arrays import quantiles
from service.core.limits import Limits
from service.core.request import Option, Outcome, Request
from service.core.samples import gather_samples
from service.policy.policy import Policy
from service.refits import kept
from service.refits.history import Unpacker
from service.replay.ledger import Ledger
from service.replay.playing import play, played
from service.training.training import problem_of, train_on

START = 1_900_000_800


def calls(seed, count, names, stays):
    rng, requests = np.random.default_rng(seed), []
    for at in np.sort(rng.uniform(0, count, count)).tolist():
        options = []
        for id in ("large", "small")[: rng.integers(1, 3)]:
            use = {name.replace("*", str(rng.integers(3))): float(rng.integers(0, 9)) for name in names}
            final = {name: amount * stays for name, amount in use.items()}
            options.append(Option(id, rng.lognormal(), use, outcome=Outcome(None, final, rng.uniform(1, 30))))
        requests.append(Request(options, time=START + at))
    return requests


def paced(resources, **fields):
    limits = {name: each if isinstance(each, dict) else {"max": each} for name, each in resources.items()}
    stated = {"resources": limits, "mode": "paced", "clock": "requests", "seed": 1} | fields
    return validate(SpecBody, stated, Limits()).to_spec()


@pytest.mark.parametrize(
    ("resources", "stays", "fields"),
    [
        ({"a": {"max": 20, "resets": "never"}}, 0, {}),
        ({"a": {"max": 50, "resets": "minute"}, "b": 500}, 0.5, {}),
        ({"a": {"max": 50, "resets": "minute"}}, 1, {"clock": "server", "on_exhaustion": "skip"}),
        ({"a": {"max": 40, "rolling_seconds": 60}, "user:*": 150}, 0.8, {}),
        ({"a": 200}, 0.5, {"window": {"start": "2030-03-17T18:00:00Z", "seconds": 250}}),
        ({"a": 1500, "b": 1500}, 0.9, {"problem": "packing_covering"}),
    ],
)
def test_requests_between_which_use_comes_back_are_decided_as_if_each_came_alone(resources, stays, fields):
    spec = paced(resources, **fields)
    problem = problem_of(spec, gather_samples([calls(0, 600, resources, stays)], spec))
    spec, live = spec.with_horizon(problem.horizon), calls(1, 600, resources, stays)
    arrays = {name: each for name, each in train_on(problem).arrays.items() if name != "check"}
    together, alone = (play(Policy(spec, arrays), Ledger(spec), live, size) for size in (500, 1))
    assert together == alone
    assert len({decision.option and decision.option.id for decision in alone}) > 1


def test_kept_requests_read_the_same_whether_or_not_earlier_ones_were_read_before():
    spec = paced({"a": 900, "user:*": 400})
    samples = calls(0, 100, spec.names, 0.5)
    problem = problem_of(spec, gather_samples([samples], spec))
    spec = spec.with_horizon(problem.horizon)
    policy, ledger, keeper = Policy(spec, train_on(problem).arrays), Ledger(spec), Keeper(0, 20_000)
    ledger.on_outcome = lambda entry, outcome: keeper.note(entry, outcome, ledger.now)
    live, again = calls(1, 600, spec.names, 0.5), Unpacker(spec)
    for count, (request, decision) in enumerate(zip(live, played(policy, ledger, live), strict=True), 1):
        keeper.offer([Request(request.options, str(count), time=request.time)], [decision], ledger)
        if count % 7 == 0:
            ledger.release(ledger.entries[str(count - 6)])
        if count % 50 == 0:
            found = again.unpack(keeper.members).with_outcomes(Accounts(spec))
            right = gather_samples([[each for each, _ in kept.as_requests(keeper.members)]], spec)
            assert (found.accounts.members, found.option_names) == (
                right.accounts.members,
                right.option_names,
            )
            for name in ("value", "resource", "amount", "option_start"):
                np.testing.assert_array_equal(getattr(found.batch, name), getattr(right.batch, name))
            np.testing.assert_equal(tuple(found.outcomes), tuple(right.outcomes))
    assert len(found) < len(live) / 4


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_quantiles_are_numpys_to_the_last_digit(count):
    rng = np.random.default_rng(count)
    values, shares = rng.normal(size=count), np.append(rng.random(50), [0, 0.5, 1])
    np.testing.assert_array_equal(quantiles(values, shares), np.quantile(values, shares))


def test_a_policy_still_decides_once_a_members_own_rolling_limit_is_lifted():
    family = {"user:*": {"max": 5, "resets": "day"}}
    spec = paced(family | {"user:vip": {"max": 50, "rolling_seconds": 60}})
    problem = problem_of(spec, gather_samples([[Request([Option("free", 1)])]], spec))
    lifted = paced(family | {"user:vip": {"max": 5, "resets": "day"}}).with_horizon(problem.horizon)
    live = [Request([Option("call", 1, {"user:vip": 1})], time=START)] * 2
    decisions = play(Policy(lifted, train_on(problem).arrays), Ledger(lifted), live)
    assert [decision.reason for decision in decisions] == ["chosen"] * 2
