"""Every training outside `strict` checks its prices by replay, and serves what that bears out."""

import numpy as np
import pytest

from service.core.request import Outcome
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from tests.support.paper import flexible_first, learner_of, offer, period, spec_of, trained_on
from tests.support.periods import (
    MONDAY,
    arrivals,
    asking,
    earned,
    first_come,
    stated_spec,
    value_of,
    with_option,
)
from tests.support.times import DAY

MODES = ["independent", "paced"]
GPUS = {"a": {"max": 8, "resets": "never"}}


def like_jobs(seed):
    """All are worth the same, and nothing tells how long one will run. So no refusal can gain."""
    requests, rng = (
        asking(seed, arrivals(seed, [12] * 72, MONDAY + seed * 7 * DAY), spread=0),
        np.random.default_rng(seed),
    )
    return [
        with_option(each, outcome=Outcome(use={}, seconds=600 * rng.lognormal(0, 2))) for each in requests
    ]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "resources",
    [{"a": 100}, {"a": {"max": 2, "resets": "minute"}}, {"a": {"max": 8, "rolling_seconds": 240}}, GPUS],
)
def test_the_gain_that_a_training_reports_is_what_new_traffic_earns(resources, mode):
    spec, held = stated_spec(resources, mode), 240 if resources is GPUS else None
    samples, live = (asking(k, arrivals(k, [400] * 3, MONDAY + k * DAY), held) for k in (1, 2))
    report = trained_on(spec, samples).report
    check, gain = report["check"], earned(spec, samples, live) / first_come(spec, live) - 1
    margin = check["high"] - check["gain"]
    assert 0 < check["low"] < check["gain"] == pytest.approx(gain, abs=2 * margin)
    assert f"{check['requests']:,} requests" in report["check_detail"]
    assert f"{check['gain']:.1%} more than first come" in report["check_detail"]


@pytest.mark.parametrize("mode", MODES)
def test_where_no_price_can_gain_the_allocator_only_caps(mode):
    spec, live = stated_spec(GPUS, mode), like_jobs(9)
    reports = [trained_on(spec, like_jobs(seed)).report for seed in range(5)]
    assert sum(each["check"]["low"] > 0 for each in reports) == 0
    assert earned(spec, like_jobs(0), live) == first_come(spec, live)


def test_a_learner_that_sees_no_outcome_of_what_it_refuses_does_no_harm():
    spec, live = stated_spec(GPUS, learn=True), like_jobs(1)
    assert earned(spec, None, live) > 0.99 * first_come(spec, live)


def test_a_limit_a_minute_does_not_make_a_lasting_budgets_price_prove_itself():
    spec = stated_spec({"a": 8, "b": {"max": 50, "resets": "minute"}})
    checks = [
        trained_on(spec, asking(k, arrivals(k, [60]), spread=2, a=1, b=1)).report["check"] for k in range(4)
    ]
    assert all(each["price_factor"] for each in checks)
    assert any(each["low"] < 0 for each in checks)


def test_many_small_budgets_are_not_left_unused():
    def traffic(seed):
        rng = np.random.default_rng(seed)
        return [offer((rng.uniform(9, 11), {f"r{rng.integers(200)}": 1.0})) for _ in range(1200)]

    spec, live = spec_of(1200, {f"r{k}": 3 for k in range(200)}, mode="independent"), traffic(1)
    trained = trained_on(spec, traffic(0))
    assert trained.report["check"]["price_factor"] < 1
    assert period(spec, trained, live).value > 0.99 * first_come(spec, live)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("wallet", ["wallet:*", "wallet:ada"])
def test_a_wallet_that_lives_on_credits_is_only_capped(wallet, mode):
    spec = stated_spec({wallet: {"max": 0, "resets": "never"}, "a": 50}, mode)
    samples, live = (
        asking(k, arrivals(k, [200], MONDAY + k * DAY), **{"wallet:ada": 1, "a": 1}) for k in (0, 1)
    )
    trained = trained_on(spec, samples)
    ledger = Ledger(spec := spec.with_horizon(trained.report["horizon"]))
    ledger.top_up("wallet:ada", 1000)
    decisions = play(Policy(spec, trained.arrays), ledger, live)
    unlimited = stated_spec({wallet: {"resets": "never"}, "a": 50}, mode)
    assert value_of(decisions) == earned(unlimited, samples, live) > 1.5 * first_come(unlimited, live)


def test_strict_is_the_paper_and_is_not_checked():
    spec = spec_of(100, {"a": 30}, algorithm="resolve")
    assert trained_on(spec, [offer((1, {"a": 1.0}))] * 100).report["check"] is None


def test_a_learner_needs_no_samples_horizon_or_window():
    spec = stated_spec({"a": {"max": 3, "resets": "minute"}}, learn=True)
    learner, live = learner_of(spec, None), asking(1, arrivals(1, [600] * 2))
    assert value_of(learner.play(live)) > 1.5 * first_come(spec, live)
    assert learner.policy.price_factor > 0


def test_the_paced_plan_for_minimums_is_what_is_delivered():
    limits = {"a": {"min": 5000}, "b": {"min": 150}, "c": {"min": 60}}
    spec = spec_of(2000, limits, mode="paced", problem="packing_covering")
    impressions = [offer(*[(1, {name: 1.0}) for name in limits])] * 2000
    trained = trained_on(spec, impressions)
    delivered = period(spec, trained, impressions).used
    assert Policy(spec, trained.arrays).planned_use(1.0) == pytest.approx(delivered, abs=2)


def test_machines_are_not_held_for_a_burst_that_the_loads_have_refuted():
    def burst_on(machines, at):
        anywhere = [offer(*[(0, {f"m{j}": 1.0}) for j in range(6)])] * 600
        burst = [offer(*[(0, {f"m{j}": 1.0}) for j in machines])] * 300
        return anywhere[:at] + burst + anywhere[at:]

    spec = spec_of(900, {f"m{j}": {} for j in range(6)}, mode="paced", problem="load_balancing")
    assert period(spec, trained_on(spec, burst_on([0, 1], 600)), burst_on([4, 5], 0)).used.max() < 1.1 * 150
    timely = flexible_first(900, 6)
    assert period(spec, trained_on(spec, timely), timely).used.max() < 1.1 * 150
