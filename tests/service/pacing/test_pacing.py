from dataclasses import replace

import numpy as np
import pytest

from service.core.request import Request
from service.core.view import LedgerView
from service.pacing import price_plan, progress_of
from service.pacing.demand import demand_steps
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from tests.support.paper import batch_of, flexible_first, offer, optimum, period, spec_of, trained_on


def paced(horizon, resources, **stated):
    return spec_of(horizon, resources, mode="paced", **stated)


def bids(seed, count, worth=1.0):
    return [
        offer((worth * value, {"spend": 1.0})) for value in np.random.default_rng(seed).lognormal(size=count)
    ]


def best_buys(requests, budget):
    return sum(sorted(request.options[0].value for request in requests)[-budget:])


def daily_cycle(seed, count):
    """Traffic peaks at midday, and is worth more in the evening."""
    rng = np.random.default_rng(seed)
    hours = np.linspace(0, 1, 1000)
    busy = 1.5 - np.cos(2 * np.pi * hours)
    moments = np.sort(rng.choice(hours, count, p=busy / busy.sum())).tolist()
    return [
        Request(offer(((1 + g) * rng.lognormal(0, 0.5), {"spend": 1.0})).options, progress=g) for g in moments
    ]


def bundles(seed, count):
    rng = np.random.default_rng(seed)
    return [
        offer(
            *[
                (
                    rng.random(),
                    {n: int(rng.integers(1, 9)) / 10 for n in rng.permutation(list("abcd"))[:2].tolist()},
                )
                for _ in range(3)
            ]
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize("traffic", [0.5, 1, 2])
def test_a_daily_budget_beats_greedy_and_lasts_the_day_whatever_the_traffic(traffic):
    spec, live = paced(4000, {"spend": 800}), daily_cycle(1, int(4000 * traffic))
    ledger = Ledger(spec)
    decisions = play(Policy(spec, trained_on(spec, daily_cycle(0, 4000)).arrays), ledger, live)
    greedy = sum(request.options[0].value for request in live[:800])
    assert ledger.value > max(1.2 * greedy, 0.93 * best_buys(live, 800))
    assert (
        sum(bool(d.option) for d, request in zip(decisions, live, strict=True) if request.progress > 0.9) > 10
    )


@pytest.mark.parametrize("worth", [0.5, 2])
def test_prices_follow_values_that_have_drifted_from_the_samples(worth):
    spec, live = paced(5000, {"spend": 500}), bids(1, 5000, worth)
    static = spec_of(5000, {"spend": 500}, mode="independent")
    with_pacing, without = (period(s, trained_on(s, bids(0, 5000)), live).value for s in (spec, static))
    assert with_pacing > without + 0.15 * best_buys(live, 500)


@pytest.mark.parametrize(
    ("problem", "limit", "on_exhaustion"),
    [
        ("allocation", 20, "next_best"),
        ("allocation", 20, "skip"),
        ("allocation", 20, "stop"),
        ("packing_covering", {"min": 80, "max": 90}, "next_best"),
        ("packing_covering", {"min": 80, "max": 90}, "exceed"),
        ("load_balancing", {}, "next_best"),
        ("load_balancing", 70, "next_best"),
    ],
)
def test_a_batch_is_decided_exactly_as_its_requests_one_by_one(problem, limit, on_exhaustion):
    spec = paced(400, dict.fromkeys("abcd", limit), problem=problem, on_exhaustion=on_exhaustion)
    policy, live = Policy(spec, trained_on(spec, bundles(0, 200)).arrays), bundles(1, 500)
    assert play(policy, Ledger(spec), live, 500) == play(policy, Ledger(spec), live, 1)


def test_a_huge_resource_does_not_drown_a_tiny_one_inside_a_batch():
    spec = paced(200, {"bytes": 10**15, "dollars": 5e-5})
    requests = [offer((1 + t % 7, {"bytes": 1e12 + 0.5, "dollars": 1e-6})) for t in range(200)]
    policy = Policy(spec, trained_on(spec, requests).arrays)
    assert play(policy, Ledger(spec), requests, 200) == play(policy, Ledger(spec), requests, 1)


def test_the_view_is_read_only_where_the_requests_use_it():
    spec = paced(400, {**dict.fromkeys("abcd", 20), "other": 5})
    pacer, live = (
        Policy(spec, trained_on(spec, bundles(0, 200)).arrays).pacer,
        batch_of(bundles(1, 300), spec),
    )
    keys, used = np.arange(300, dtype=np.uint64), np.array([1, 1, 1, 1, np.nan])
    scores = pacer.scores(live, keys, LedgerView(used, 0))
    assert scores.score.tolist() == pacer.scores(live, keys, LedgerView(np.ones(5), 0)).score.tolist()
    assert used[:4].tolist() == [1, 1, 1, 1]


def test_progress_is_the_requests_own_else_by_t_else_by_the_clock_else_by_the_count():
    live = batch_of([Request([], t=10, progress=0.9), Request([], t=10), Request([])], paced(100, {}))
    assert progress_of(live, LedgerView(np.zeros(0), 30, 0.7), 100).tolist() == [0.9, 0.1, 0.7]
    assert progress_of(live, LedgerView(np.zeros(0), 30), 100).tolist() == [0.9, 0.1, 0.32]


def test_a_price_rises_with_spend_falls_with_time_and_stays_finite_at_the_ends():
    spec = paced(2000, {"spend": 200, "unlimited": {}})
    pacer = Policy(spec, trained_on(spec, bids(0, 2000)).arrays).pacer

    def price(progress, used):
        return pacer.posted_prices(progress, LedgerView(np.array([used, 1e9]), 0))

    assert price(0.5, 50)[0] < price(0.5, 100)[0] < price(0.5, 150)[0] < price(0.5, 200)[0] < 200
    assert price(0.2, 100)[0] > price(0.5, 100)[0] > price(0.8, 100)[0] > price(3, 100)[0]
    assert price(0.5, 100)[1] == 0


@pytest.mark.parametrize(
    ("trained_limit", "limit", "horizon"),
    [(400, 100, 4000), (400, 1600, 4000), (400, 400, 8000), (0, 400, 4000), ({}, 400, 4000)],
)
def test_prices_follow_a_limit_or_horizon_that_changed_after_training(trained_limit, limit, horizon):
    arrays = trained_on(paced(4000, {"spend": trained_limit}), bids(0, 4000)).arrays
    today, live = paced(horizon, {"spend": limit, "added": 10}), bids(1, horizon)
    ledger = Ledger(today)
    play(Policy(today, arrays), ledger, live)
    assert ledger.value > 0.95 * best_buys(live, limit)


@pytest.mark.parametrize("then", [{"a": {}}, {"a": {}, "b": {}}])
def test_a_min_that_was_added_after_training_is_filled_and_then_left_alone(then):
    arrays = trained_on(
        paced(100, then, problem="packing_covering"), [offer((1e6, {"a": 1.0}), (0, {}))] * 50
    ).arrays
    today = paced(100, {"a": {}, "b": {"min": 30}}, problem="packing_covering")
    ledger = Ledger(today)
    play(Policy(today, arrays), ledger, [offer((1e6, {"a": 1.0}), (0, {"b": 1.0}))] * 100)
    assert ledger.used.tolist() == [70, 30]


def test_a_min_is_delivered_against_a_better_paying_option():
    spec = paced(3000, {"ad": {"min": 900}}, problem="packing_covering")
    rng = np.random.default_rng(0)
    live = [offer((value, {"ad": 1.0}), (1.2, {})) for value in rng.random(3000)]
    ledger = period(spec, trained_on(spec, live[::5]), live)
    assert ledger.used[0] >= 900
    assert ledger.value > 0.99 * optimum(spec, live)


def test_machines_are_kept_free_for_the_jobs_that_will_need_them():
    live = flexible_first(1800, 6)
    spec = paced(1800, {f"m{j}": {} for j in range(6)}, problem="load_balancing")
    assert period(spec, trained_on(spec, live[::7]), live).used.max() < 1.05 * 300


@pytest.mark.parametrize("traffic", [0.3, 20])
def test_load_stays_even_with_far_less_or_more_traffic_than_forecast(traffic):
    spec = paced(100, {name: {} for name in "abc"}, problem="load_balancing")
    job = offer(*[(0, {name: 1.0}) for name in "abc"])
    used = period(spec, trained_on(spec, [job] * 100), [job] * int(100 * traffic)).used
    assert np.ptp(used) <= 2


def test_coarse_tables_for_many_resources_still_pace(monkeypatch):
    monkeypatch.setattr(price_plan, "CELLS", 1)
    spec, live = paced(5000, {"spend": 500}), bids(1, 5000, worth=1.5)
    trained = trained_on(spec, bids(0, 5000))
    assert trained.arrays["pacing/tables"].size == (price_plan.FEWEST_STAGES + 1) * price_plan.FEWEST_KNOTS
    assert period(spec, trained, live).value > 0.9 * best_buys(live, 500)


@pytest.mark.parametrize("refusal", [0.0, -np.inf])
def test_demand_steps_add_up_to_what_is_chosen_at_each_price(refusal):
    requests = batch_of(bundles(3, 300), paced(1, dict.fromkeys("abcd", 1)))
    requests = replace(requests, value=requests.value - 0.3)
    steps = demand_steps(requests, requests.value, refusal)
    for rise in (-3, -0.4, 0.01, 0.5, 4):
        score = requests.value - requests.cost(np.where(requests.resource == 2, rise, 0.0))
        chosen = requests.total_use(requests.best(np.where(score > refusal, score, -np.inf)), 4)[2]
        assert (steps.after - steps.before)[
            (steps.resource == 2) & (steps.rise > rise)
        ].sum() == pytest.approx(chosen)
