from decimal import Decimal

import pytest

from allotment import backtest
from service.backtest.rivals import RIVALS, MirrorDescent, Study
from service.core.batch import flatten
from service.core.defaults import make_spec
from service.core.request import Option, Request
from service.core.spec import Resource
from service.replay.ledger import Ledger
from tests.support.allocators import option, request
from tests.support.backtests import problem_of


@pytest.mark.parametrize("problem", RIVALS)
def test_no_rival_depends_on_the_units(problem):
    spec, samples, live = problem_of(problem)
    factor = dict.fromkeys("abc", 1e6) if problem == "load_balancing" else {"a": 1e6, "b": 1, "c": 1}

    def scaled(log):
        return [
            request(
                *[
                    option(o["id"], o["value"] / 1e6, **{k: n * factor[k] for k, n in o["use"].items()})
                    for o in one["options"]
                ]
            )
            for one in log
        ]

    limits = {name: one if isinstance(one, dict) else {"max": one} for name, one in spec["resources"].items()}
    resources = {name: {side: n * factor[name] for side, n in one.items()} for name, one in limits.items()}
    plain = backtest(spec, samples, live, only=RIVALS[problem])["results"]
    other = backtest(spec | {"resources": resources}, scaled(samples), scaled(live), only=RIVALS[problem])
    for name, result in other["results"].items():
        assert result["ratio"] == pytest.approx(plain[name]["ratio"], abs=0.002), name


def test_updating_a_price_only_when_it_is_offered_is_the_textbook_step():
    spec = make_spec(60, {"a": Resource(Decimal(12)), "b": Resource(Decimal(60))}, seed=1)
    log = [Request([Option("x", 1 + t % 7, {"a" if t % 10 < 6 else "b": 1})]) for t in range(60)]
    study = Study(spec, flatten(log, spec).batch)
    rival, step, price = MirrorDescent(study, Ledger(spec), 1.0), study.price_step[0], 0.0
    for one in log:
        taken = rival.ledger.decide(rival.rank(one, 0.0)).option
        if "a" in one.options[0].use:
            assert rival.score(one.options[0]) == pytest.approx(one.options[0].value - price)
        if taken:
            rival.charged(taken)
        price = max(price + step * ((taken.use.get("a", 0) if taken else 0) - 12 / 60), 0.0)
    assert rival.ledger.used[0] == 12


def test_under_drift_tracking_a_plan_beats_fixed_prices_and_those_beat_greedy():
    results = backtest(*problem_of("allocation"), only=RIVALS["allocation"])["results"]
    assert results["greedy"]["ratio"] < results["sample_lp"]["ratio"] < results["plan_tracking"]["ratio"]


def test_fixed_prices_spread_jobs_over_machines_that_tie():
    spec = {"problem": "load_balancing", "horizon": 400, "resources": {"a": {}, "b": {}}, "seed": 1}
    log = [request(option("a", a=1), option("b", b=1))] * 400
    results = backtest(spec, log, log, only=RIVALS["load_balancing"])["results"]
    assert results["sample_lp"]["ratio"] < 1.15
    assert results["greedy"]["ratio"] == results["exponential_weights"]["ratio"] == pytest.approx(1)
