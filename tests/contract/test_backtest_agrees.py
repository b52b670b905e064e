"""What a backtest says would have happened is what the service does."""

import json

import pytest

from allotment import backtest
from api.formats.decoding import RequestDecoder
from api.formats.parsing import validate
from api.formats.schemas.specs import SpecBody
from service.core.batch import flatten
from service.core.limits import Limits
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import BATCH_REQUESTS, play
from service.training.training import train
from tests.support.allocators import ok, option, request
from tests.support.backtests import problem_of

MODES = ("strict", "independent", "paced")
CASES = [
    *[("allocation", mode, rule) for mode in MODES for rule in ("stop", "skip", "next_best")],
    *[("packing_covering", mode, rule) for mode in MODES for rule in ("exceed", "next_best")],
    *[("load_balancing", mode, None) for mode in MODES],
]


def decoded(requests):
    return RequestDecoder(Limits()).batch(json.dumps({"requests": requests}).encode())


@pytest.mark.parametrize(("problem", "mode", "rule"), CASES)
def test_the_backtest_and_the_service_decide_alike(allocator, problem, mode, rule):
    # Strict allocation solves an LP for each request. The others get more than one batch.
    count = 80 if (problem, mode) == ("allocation", "strict") else BATCH_REQUESTS + 50
    stated, samples, live = problem_of(problem, count, mode=mode, on_exhaustion=rule)
    allocator.create(**stated).train(samples)
    named = [one | {"id": index} for index, one in enumerate(live)]
    served = [
        d for k in range(0, count, BATCH_REQUESTS) for d in allocator.batch(named[k : k + BATCH_REQUESTS])
    ]

    spec = validate(SpecBody, stated, Limits()).to_spec()
    policy = Policy(spec, train(spec, flatten(decoded(samples), spec).batch).arrays)
    played = play(policy, Ledger(spec), decoded(live))
    assert [(d.option and d.option.id, d.reason, list(d.blocked_by)) for d in played] == [
        (d["option"], d["reason"], d["blocked_by"]) for d in served
    ]
    if problem == "allocation" and mode != "paced":
        assert any(d.blocked_by for d in played), "the cap was never reached, so the rule went untested"

    result, ledger = backtest(stated, samples, live, only=[mode])["results"][mode], allocator.ledger()
    assert result["objective"] == pytest.approx(ledger.get("makespan", ledger["value"]))


def test_the_route_gives_the_functions_figures_and_charges_nothing(allocator):
    spec, samples, live = problem_of("packing_covering")
    allocator.create(**spec).train(samples)
    assert ok(allocator.post("backtest", {"requests": live})) == backtest(spec, samples, live)
    assert allocator.ledger()["requests"] == 0


def test_they_agree_on_a_rolling_limit_and_on_amendments(allocator):
    def calls(start):
        return [
            request(
                option(value=1 + k * 7 % 5, usd=1 + k % 2),
                id=f"call-{k}",
                time=1_900_000_000 + start + 10 * k,
                **{"amends": f"call-{k - 1}"} if k % 4 == 3 else {},
            )
            for k in range(120)
        ]

    spec = {"resources": {"usd": {"max": 6, "rolling_seconds": 100}}, "clock": "requests", "seed": 1}
    spec |= {"mode": "paced", "horizon": 120}
    allocator.create(**spec).train(calls(0))
    for each in calls(1200):
        allocator.post("decide", each)  # an amendment of a refused call is an error
    found, ledger = backtest(spec, calls(0), calls(1200), only=["paced"]), allocator.ledger()
    assert ledger["released"] > 0
    assert found["results"]["paced"]["objective"] == ledger["value"] - ledger["released_value"]
    assert found["results"]["paced"]["objective"] <= found["optimum"]
