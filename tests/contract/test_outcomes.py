"""Use that comes back, and seasons that roll on, through the service."""

import json
import math

import pytest

from allotment import backtest
from tests.support.allocators import ok, option, refused, request
from tests.support.outcomes import Caller, blind, bookings, calls, jobs, rushes, total
from tests.support.times import DAY, ask, balance, tick

MODES = ("independent", "paced")
NIGHTS = {
    "resources": {"night:*": {"max": 12, "resets": "never"}},
    "season_days": 7,
    "clock": "requests",
    "seed": 1,
}


def taught(allocator, resources, samples, mode, by):
    """A caller of an allocator that is told the outcomes, learns them, or does neither."""
    allocator.create(resources, len(samples), mode=mode, clock="requests", learn=by == "learn")
    allocator.train(samples if by == "outcomes" else blind(samples))
    return Caller(allocator, learns=by == "learn")


@pytest.mark.parametrize("by", ["outcomes", "learn"])
@pytest.mark.parametrize("mode", MODES)
def test_eight_gpus_earn_what_a_semaphore_does(allocator, mode, by):
    live = jobs(2, 1000)
    semaphore = backtest({"resources": {"gpu": 8}}, jobs(1), live, only=["greedy"])["results"]["greedy"]
    assert semaphore["accepted"] > 385
    assert total(taught(allocator, {"gpu": 8}, jobs(1), mode, by).play(live)) >= 0.97 * semaphore["objective"]
    assert allocator.status()["warnings"] == []


@pytest.mark.parametrize("by", ["outcomes", "learn"])
@pytest.mark.parametrize("mode", MODES)
def test_calls_that_cost_less_than_they_reserve_are_nearly_all_served(allocator, mode, by):
    values = taught(allocator, {"usd": 40}, calls(1), mode, by).play(calls(2, 1000))
    assert sum(value is not None for value in values) >= 291
    assert allocator.status()["warnings"] == []


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("resources", "traffic"), [({"gpu": 8}, jobs), ({"usd": 40}, calls)])
def test_with_neither_the_status_says_that_use_comes_back_and_names_the_cure(
    allocator, resources, traffic, mode
):
    taught(allocator, resources, traffic(1), mode, None).play(traffic(2, 1000)[:250])
    (warning,) = allocator.status()["warnings"]
    assert all(word in warning for word in ("has come back", "`outcome`", "`learn`"))


def test_the_price_of_what_comes_back_rises_with_occupancy_and_never_lapses(allocator):
    taught(allocator, {"gpu": 4}, jobs(1), "paced", "outcomes")
    prices = []
    for _ in range(4):
        prices.append(balance(allocator, "gpu")["price"])
        ask(allocator, 10**6, use={"gpu": 1}, force=True)
    assert 0 < prices[0] < prices[1] < prices[2] < prices[3]
    assert (
        ok(allocator.get("resources", progress=1))["resources"][0]["price"]
        == balance(allocator, "gpu")["price"]
    )


def test_explain_shows_what_was_expected_and_the_cap_takes_the_whole_use(allocator):
    lost = {"value": 0, "use": {}, "seconds": 1}
    samples = [
        request(option("low", 8, usd=2) | ({"outcome": lost} if k % 4 else {}), option("high", 8, usd=4))
        for k in range(100)
    ]
    allocator.create({"usd": 500}).train(samples)
    told = option("told", 8, usd=600) | {"expected": {"value": 7, "use": {"usd": 0.001}}}
    (decision,) = allocator.batch(
        [request(option("low", 4, usd=2), option("high", 4, usd=4), option("new", 8, usd=8), told)],
        explain=True,
    )
    assert decision["explain"]["expected"] == {
        "low": {"value": 1, "use": {"usd": 0.5}},
        "high": {"value": 4, "use": {"usd": 4}},
        "new": {"value": 5, "use": {"usd": 6}},
        "told": {"value": 7, "use": {"usd": 0.001}},
    }
    assert (decision["explain"]["ranking"][0], decision["option"], decision["blocked_by"]) == (
        "told",
        "new",
        ["usd"],
    )
    assert ok(allocator.post("train"))["samples"] == 100
    assert (
        allocator.batch([request(option("low", 4, usd=2))], explain=True)[0]["explain"]["expected"]["low"][
            "value"
        ]
        == 1
    )


def test_an_outcome_is_for_samples_and_not_for_strict(new_allocator):
    stated = request(option(usd=1) | {"outcome": {"use": {}}})
    assert refused(new_allocator().create({"usd": 9}).unpriced().post("decide", stated), 422).startswith(
        "options[0].outcome"
    )
    strict = new_allocator().create({"usd": 9}, mode="strict").unpriced()
    assert "'paced'" in refused(strict.post("train", {"samples": [stated]}), 422)
    assert "'paced'" in refused(
        strict.post("decide", request(option(usd=1) | {"expected": {"use": {}}})), 422
    )


def test_kept_requests_have_their_outcomes_and_train_the_same_expectations(new_allocator):
    learner = new_allocator().create({"gpu": 3}, 400, mode="paced", clock="requests", learn=True)
    caller = Caller(learner, learns=True)
    caller.play(jobs(1, count=120))
    caller.settle_until(math.inf)
    ask(learner, 200, "vanished", 99, {"gpu": 1}, hold_seconds=5)
    tick(learner, 300)
    lines = learner.get("samples").content
    options = [each["options"][0] for each in map(json.loads, lines.splitlines()) if each["options"]]
    assert options[-1]["outcome"] == {"value": 0, "use": {}, "seconds": 5}
    assert {tuple(each.keys() & {"outcome", "expected"}) for each in options} >= {("outcome",), ("expected",)}
    other = new_allocator().create({"gpu": 3}, None)
    ok(
        other.http.post(
            f"{other.path}/train", content=lines, headers={"content-type": "application/x-ndjson"}
        )
    )
    assert other.decide(option("run", 9, gpu=1))["option"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("spec", "samples", "live"),
    [
        ({"resources": {"gpu": 4}, "horizon": 400}, jobs(1), jobs(2, 1000, 200)),
        ({"resources": {"usd": {"max": 4, "resets": "minute"}}, "horizon": 300}, calls(1), calls(2, 1000)),
        (NIGHTS, bookings(1, -14, 14), bookings(2, 0, 30)),
        ({"resources": {"gpu": {"max": 6, "resets": "hour"}}}, rushes(1, 0, 6), rushes(2, 7, 2)),
    ],
    ids=["jobs", "calls", "bookings", "rushes"],
)
def test_the_backtest_and_the_service_agree(allocator, spec, samples, live, mode):
    spec = {"horizon": None, "clock": "requests", "seed": 1, "mode": mode, **spec}
    allocator.create(**spec).train(samples)
    caller = Caller(allocator)
    served = total(caller.play(live))
    caller.settle_until(math.inf)
    found = backtest(spec, samples, live, only=[mode, "greedy"])
    assert found["results"]["greedy"]["objective"] != found["results"][mode]["objective"] < found["optimum"]
    assert found["results"][mode]["objective"] == pytest.approx(served) == allocator.ledger()["value"]


@pytest.mark.parametrize("mode", MODES)
def test_a_weekly_season_rolls_on_for_a_year_by_itself(allocator, redis_server, mode):
    samples, year = bookings(1, -28, 28), bookings(2, 0, 364)
    allocator.create(horizon=None, mode=mode, **NIGHTS).train(samples)
    caller, values, sizes = Caller(allocator), [], []
    for first in range(0, len(year), 28 * 24):
        values = caller.play(year[first : first + 28 * 24])
        stored = redis_server.dump(allocator.name)  # usage fills up to its own bound, over years
        sizes.append(sum(len(fields) for key, fields in stored.items() if not key.endswith(b":usage")))
    open_doors = NIGHTS | {"mode": mode}
    first_come = [
        backtest(open_doors, samples, some, only=["greedy"])["results"]["greedy"]["objective"]
        for some in (year[: -28 * 24], year)
    ]
    assert total(values) > 1.1 * (first_come[1] - first_come[0])
    assert max(sizes[-4:]) <= 1.1 * max(sizes[1:5])
    late = ask(allocator, year[-1]["time"], value=1e6, use={"night:2030-01-08": 1})
    assert (late["reason"], late["past"]) == ("exhausted", ["night:2030-01-08"])
    assert ok(allocator.get(f"decisions/{late['id']}"))["past"] == late["blocked_by"]
    refused(allocator.post("periods", {"period": 2}), 409, "no_periods")


def test_a_season_needs_times_and_says_when_it_is_not_covered(allocator):
    allocator.create(horizon=None, **NIGHTS)
    samples = bookings(1, -3, 3)
    untimed = [*samples[:5], request(*samples[5]["options"])]
    assert refused(allocator.post("train", {"samples": untimed}), 422).startswith("samples[5]: has no `time`")
    assert "cover 3 of a season's 7 days" in allocator.train(samples)["warnings"][0]
    assert allocator.status()["now"] == "2030-01-06T12:00:00Z"
    assert allocator.train(bookings(1, -7, 7))["warnings"] == []


def test_with_a_season_each_weekday_of_a_daily_budget_has_its_own_price(allocator):
    allocator.create({"usd": {"max": 20, "resets": "day"}}, None, season_days=7, clock="requests")
    counts = [100, 10, 10, 10, 10, 10, 10] * 2
    allocator.train(
        [
            request(option(value=1 + k % 10, usd=1), time=(day + k / count) * DAY)
            for day, count in enumerate(counts)
            for k in range(count)
        ]
    )
    assert [ask(allocator, (day + 0.5) * DAY, value=3, use={"usd": 1})["reason"] for day in (70, 71)] == [
        "priced_out",
        "chosen",
    ]
