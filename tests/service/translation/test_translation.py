"""Prices for calendars, members and outcomes, judged in backtests."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allotment import backtest
from service.pacing.occupancy import occupancy_prices
from service.refits.outcomes import _still_to_settle
from tests.support.allocators import option, request
from tests.support.outcomes import blind, bookings, jobs
from tests.support.times import DAY

MODES = ["independent", "paced"]


def ratios(spec, samples, *live, only=(*MODES, "greedy")):
    found = backtest({"seed": 1, "clock": "requests", **spec}, samples, *live, only=only)
    assert not found["skipped"]
    return {name: result["ratio"] for name, result in found["results"].items()}


def spread(seed, count, seconds, start=0, resource=lambda draw: "a"):
    draw = random.Random(seed)
    times = sorted(start + draw.random() * seconds for _ in range(count))
    return [
        request(option(value=draw.lognormvariate(0, 1), **{resource(draw): 1}), time=time) for time in times
    ]


@pytest.mark.parametrize(("resets", "most", "sampled"), [("minute", 10, 1800), ("day", 600, 3600)])
def test_a_calendars_budget_is_priced_by_the_traffic_of_one_of_its_spans(resets, most, sampled):
    rate = 1 if resets == "minute" else 1 / 24
    spec = {"resources": {"a": {"max": most, "resets": resets}}}
    found = ratios(
        spec,
        spread(1, int(sampled * max(rate, 0.2)), sampled * max(0.2 / rate, 1)),
        spread(2, 7200, 7200 / rate, DAY),
    )
    assert found["paced"] > 0.92
    assert found["independent"] > 0.8 > 2 * found["greedy"]


@pytest.mark.parametrize("names", ["same", "new"])
def test_members_that_can_run_short_are_priced_and_the_rest_only_capped(names):
    def traffic(seed, prefix):
        return spread(seed, 3000, DAY, resource=lambda draw: f"c:{prefix}{draw.randrange(5)}")

    spec = {"resources": {"c:*": 100}}
    found = ratios(spec, traffic(1, "same"), traffic(2, names))
    assert found["paced"] > 0.95
    assert found["independent"] > 0.85 > 2 * found["greedy"]
    with_a_tail = traffic(1, "same") + spread(3, 500, DAY, resource=lambda draw: f"c:{draw.random()}")
    assert ratios(spec, with_a_tail, spread(4, 500, DAY, resource=lambda draw: f"c:{draw.random()}"))[
        "paced"
    ] == pytest.approx(1)


def test_an_option_is_judged_to_fit_by_the_max_of_a_whole_span_however_long_the_samples_are():
    def independent(samples, resets):
        spec = {"resources": {"a": {"max": 80, "resets": resets}}, "seed": 1, "clock": "requests"}
        found = backtest(spec, samples, spread(2, 2000, DAY, DAY), only=["independent"])
        return found["results"]["independent"]

    short = independent(spread(1, 20, DAY / 100), "day")
    assert "never fit" not in " ".join(short["warnings"])
    assert short["ratio"] > 0.4
    with_a_giant = [*spread(1, 200, 36_000), request(option(value=1, a=81), time=36_000)]
    assert "never fit" in " ".join(independent(with_a_giant, "hour")["warnings"])


@pytest.mark.parametrize("mode", MODES)
def test_a_member_is_not_taken_to_go_on_all_day_as_it_did_for_some_minutes(mode):
    def visits(seed, start):
        return spread(seed, 400, 1200, start, lambda draw: f"user:{seed}-{draw.randrange(20)}")

    live = [each for hour in range(8) for each in visits(2 + hour, DAY + 3600 * hour)]
    spec = {"resources": {"user:*": {"max": 100, "resets": "day"}}}
    assert ratios(spec, visits(1, 0), live, only=[mode])[mode] > 0.99


@pytest.mark.parametrize(("resets", "days", "sampled"), [("day", 1, DAY / 4), ("week", 7, DAY)])
def test_members_that_stay_are_priced_from_a_fair_part_of_their_span(resets, days, sampled):
    def traffic(seed, seconds, start=0):
        count = round(3000 * seconds / (days * DAY))
        return spread(seed, count, seconds, start, lambda draw: f"c:{draw.randrange(5)}")

    monday = 4 * DAY
    spec = {"resources": {"c:*": {"max": 100, "resets": resets}}}
    found = ratios(spec, traffic(1, sampled), traffic(2, days * DAY, monday))
    assert found["paced"] > 0.9 > 2 * found["greedy"]


def auction(price, worth, time):
    outcomes = {
        bid: {"use": {"usd": price}} if bid >= price else {"value": 0, "use": {}} for bid in (1, 2, 4, 7, 10)
    }
    options = [
        option(f"b{bid}", worth, usd=bid) | {"outcome": outcome | {"seconds": 1}}
        for bid, outcome in outcomes.items()
    ]
    return request(*options, time=time)


def auctions(seed):
    draw = random.Random(seed)
    return [auction(draw.uniform(0, 10), draw.lognormvariate(0, 0.3), 3000 * seed + k) for k in range(3000)]


def test_blind_bids_are_chosen_by_what_such_bids_came_to():
    spec = {"resources": {"usd": 2400}}
    assert ratios(spec, auctions(0), auctions(1))["paced"] > 0.93
    assert ratios(spec, blind(auctions(0)), auctions(1), only=["learning"])["learning"] > 0.85


@pytest.mark.parametrize("price", [0.5, 9.5])
def test_the_luck_of_one_very_dear_sample_does_not_decide_the_other_bids(price):
    samples = [auction(price, 10_000, 0), *auctions(0)]
    assert ratios({"resources": {"usd": 2400}}, samples, auctions(1), only=["paced"])["paced"] > 0.93


def test_no_entrant_sees_an_outcome_before_it_is_due():
    def accepted(change):
        live = jobs(2, 1000, 100)
        for each in live:
            each["options"][0]["outcome"] = {"seconds": 10**6, **change(each["options"][0]["value"])}
        found = backtest({"resources": {"gpu": 30}, "seed": 1}, jobs(1), live)
        return {
            name: result["accepted"] for name, result in found["results"].items() if not result["tuned_step"]
        }

    assert accepted(lambda value: {"use": {}}) == accepted(lambda value: {"value": 0, "use": {"gpu": value}})


def test_a_season_can_be_learned_with_no_samples_or_outcomes_stated():
    spec = {"resources": {"night:*": 12}, "season_days": 7}
    found = ratios(spec, bookings(1, -7, 7), bookings(2, 0, 70), only=["cold", "greedy"])
    assert found["cold"] > found["greedy"] + 0.08


def test_a_backtest_counts_neither_replaced_requests_nor_expired_holds():
    log = [
        request(option(value=5, a=1), id="first", time=0),
        request(option(value=7, a=1), id="changed", replaces="first", time=1),
        request(option(value=100, b=1), hold_seconds=1, time=2),
        request(option(value=1, b=1), time=3),
        request(option(value=2, b=1), force=True, time=4),
    ]
    found = backtest({"resources": {"a": 1, "b": 1}}, log[:1], log, only=["greedy"])
    assert found["results"]["greedy"]["objective"] == found["optimum"] == 10
    assert found["results"]["greedy"]["resources"]["b"]["overspent"] == 1


def test_one_place_is_priced_as_the_theory_of_a_loss_system_says():
    # With one place, the price p solves p = load * E[(value - p)+].
    (price,) = occupancy_prices(np.array([2.0, 2.0]), np.array([1.0, 9.0]), 1.0, 1.0, np.array([0.5]))
    assert price == pytest.approx(2 * (9 - price))


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_outcomes_that_have_not_arrived_are_allowed_for(share):
    rng = np.random.default_rng(0)
    age, wait = rng.uniform(0, 30, 4000), np.where(rng.random(4000) < share, rng.exponential(8, 4000), np.inf)
    chance, stretch = _still_to_settle(wait[wait < age], age[wait >= age], False)
    assert (wait < age).mean() < 0.8 * share
    assert ((wait < age).sum() + chance.sum()) / 4000 == pytest.approx(share, rel=0.1)
    assert wait[wait < age].mean() * stretch == pytest.approx(8, rel=0.2)


names = st.sampled_from(["a", "b", "u:x", "u:2030-01-01", "u:2030-02-30", "u:0001-01-01", "u:9999-12-31"])
uses = st.dictionaries(names, st.sampled_from([0, 1e-9, 1, 1e15]), max_size=3)
finals = st.fixed_dictionaries(
    {},
    optional={
        "value": st.sampled_from([-1, 0, 1e300]),
        "use": uses,
        "seconds": st.sampled_from([0, 1, 1e10]),
    },
)
options = st.fixed_dictionaries(
    {"value": st.sampled_from([-1, 0, 1, 1e300]), "use": uses},
    optional={"outcome": finals, "expected": finals},
)
requests = st.builds(
    lambda offered, time: request(*[each | {"id": k} for k, each in enumerate(offered)], time=time),
    st.lists(options, max_size=2),
    st.sampled_from([0, 1.89e9, 1.89e9 + 1, 1.9e9]),
)


@pytest.mark.parametrize(
    "fields", [{}, {"season_days": 7}, {"window": {"every": "month"}}, {"problem": "packing_covering"}]
)
@given(
    st.lists(requests, min_size=1, max_size=4),
    st.lists(requests, min_size=1, max_size=4),
    st.sampled_from(["period", "hour"]),
)
@settings(max_examples=20)
def test_any_valid_traffic_is_translated_without_a_fault_and_no_limit_is_passed(
    fields, samples, live, resets
):
    spec = {
        "resources": {"a": {"max": 2, "resets": resets}, "b": {}, "u:*": {"max": 1, "resets": resets}},
        "seed": 1,
        **fields,
    }
    found = backtest(spec, samples, live * 5, only=[*MODES, "learning", "cold", "sample_lp"])
    assert not found["skipped"]
    settles_higher = any("outcome" in each for one in live for each in one["options"])
    for result in found["results"].values():
        assert settles_higher or not any(each["overspent"] for each in result["resources"].values())


def test_what_a_use_comes_to_is_judged_by_its_size_too():
    def traffic(seed):
        draw = random.Random(seed)
        ends = {1: {"use": {}, "seconds": 40}, 3: {"use": {}, "seconds": 1}}
        sizes = [draw.choice([1, 3]) for _ in range(1500)]
        return [
            request(option(value=1, a=size) | {"outcome": ends[size]}, time=2000 * seed + k)
            for k, size in enumerate(sizes)
        ]

    # The small ones stay so long that the large ones are the better buy.
    found = ratios({"resources": {"a": 6}}, traffic(0), traffic(1), only=["paced", "greedy"])
    assert found["paced"] > 0.9 > 2 * found["greedy"]


def test_times_that_may_be_a_spreadsheets_days_are_warned_of():
    def warnings(start):
        found = backtest({"resources": {"gpu": 8}}, jobs(1, start), jobs(2, start), only=["independent"])
        return " ".join(found["results"]["independent"]["warnings"])

    assert ("spreadsheet" in warnings(47_000), "spreadsheet" in warnings(0)) == (True, False)
