import random
from datetime import timedelta

import pytest
from scipy.optimize import linprog

from allotment import backtest
from tests.support.allocators import option, request
from tests.support.outcomes import MONDAY, bookings
from tests.support.times import DAY, seconds

START = seconds(f"{MONDAY}T00:00:00Z")
QUICK = ["independent", "paced", "greedy"]


def worth(draw, can_gain, luck=1.0):
    """Without `can_gain`, nothing that a request states tells what it will earn."""
    if can_gain:
        return draw.lognormvariate(0, 0.7), {}
    return draw.uniform(1, 2), {"value": luck * draw.lognormvariate(0, 1)}


def ask(value, outcome, time, **use):
    return request(option(value=value, **use) | ({"outcome": outcome} if outcome else {}), time=START + time)


def one_budget(draw, can_gain):
    """Some days are luckier than others."""
    luck = [draw.lognormvariate(0, 0.6) for _ in range(12)]
    log = [ask(*worth(draw, can_gain, luck[k // 25]), k * DAY / 25, seat=1) for k in range(300)]
    return {"resources": {"seat": 45}}, log


def daily_budget(draw, can_gain):
    log = [ask(*worth(draw, can_gain), k * DAY / 30, seat=1) for k in range(240)]
    return {"resources": {"seat": {"max": 10, "resets": "day"}}}, log


def rental(draw, can_gain):
    def job(time):
        value, outcome = worth(draw, can_gain)
        return ask(value**2, outcome | {"use": {}, "seconds": draw.uniform(5, 25)}, time, gpu=1)

    return {"resources": {"gpu": {"max": 5, "resets": "never"}}}, list(map(job, range(300)))


def nights(draw, can_gain):
    def stay(day):
        night = f"night:{MONDAY + timedelta(int(day) + draw.randrange(3))}"
        return ask(*worth(draw, can_gain), day * DAY, **{night: 1})

    return {"resources": {"night:*": 5}, "season_days": 7}, [stay(k / 15) for k in range(300)]


def machines(draw, can_gain):
    """With `can_gain`, each job is quickest on a machine of its own, which greedy does not wait for."""

    def job(time):
        size, own = draw.uniform(0.5, 1.5), draw.choice("ab")
        loads = {name: size * (3 if can_gain and name != own else 1) for name in "ab"}
        return request(*(option(name, 0, **{name: load}) for name, load in loads.items()), time=START + time)

    return {"problem": "load_balancing", "resources": {"a": {}, "b": {}}}, list(map(job, range(600)))


def verdicts(can_gain, seeds):
    for kind in (one_budget, daily_budget, rental, nights, machines):
        for seed in range(seeds):
            spec, log = kind(random.Random(seed), can_gain)
            yield backtest(spec | {"seed": seed}, log, split=log[len(log) // 2]["time"], only=QUICK)


def test_where_no_gain_is_possible_at_most_one_verdict_in_ten_claims_one():
    found = list(verdicts(can_gain=False, seeds=8))
    assert sum(each["gain"]["share"] > 0.1 for each in found) >= 4, "no log was lucky enough to tempt it"
    assert sum(each["call"] == "gain" for each in found) <= len(found) / 10
    for each in found:
        gain = each["gain"]
        assert gain["low"] <= gain["share"] <= gain["high"]
        assert (gain["low"] <= 0 <= gain["high"]) == ("too close to call" in each["verdict"])
        assert (gain["low"] > 0) == (each["call"] == "gain")


def test_where_there_is_a_clear_gain_four_verdicts_in_five_find_it():
    found = list(verdicts(can_gain=True, seeds=4))
    assert sum(each["gain"]["low"] > 0 for each in found) >= len(found) * 4 / 5
    for each in found:
        ratio = each["results"][each["best"]]["objective"] / each["results"]["greedy"]["objective"]
        sign = -1 if each["problem"] == "load_balancing" else 1
        assert each["gain"]["share"] == pytest.approx(sign * (ratio - 1))


def test_learning_is_advised_unless_another_mode_is_clearly_better():
    ahead = 0
    for seed in range(3):
        spec, log = daily_budget(random.Random(seed), can_gain=False)
        found = backtest(spec | {"seed": seed}, log[:120], log[120:], only=["learning", *QUICK])
        values = {name: result["objective"] for name, result in found["results"].items()}
        ahead += max(values["paced"], values["independent"]) > values["learning"]
        assert found["best"] == "learning"
    assert ahead, "no other mode was ahead by luck"


def test_one_request_is_never_evidence():
    samples, live = ([request(option(value=value, seat=1)) for value in (1, 9)] for _ in range(2))
    found = backtest({"horizon": 2, "resources": {"seat": 1}, "seed": 1}, samples * 5, live, only=QUICK)
    assert (found["gain"]["share"], found["call"]) == (8, "too_close")


@pytest.mark.parametrize(
    ("seats", "call", "said"),
    [(100, "no_shortage", "Every request fitted"), (99, "too_close", "All but 1 of the 100 requests fitted")],
)
def test_a_log_of_only_the_accepted_requests_says_that_it_cannot_show_a_gain(seats, call, said):
    log = [request(option(value=5, seat=1))] * 100
    found = backtest({"horizon": 100, "resources": {"seat": seats}, "seed": 1}, log, log, only=QUICK)
    assert found["call"] == call
    assert said in found["verdict"]
    assert "add the requests that were turned away" in found["verdict"]


def test_a_little_more_of_the_minimums_is_not_advised_at_most_of_the_value():
    def impressions(count):
        return [request(option("ad", 1, ad=1), option("exchange", 9 + k % 3)) for k in range(count)]

    spec = {"problem": "packing_covering", "horizon": 200, "resources": {"ad": {"min": 20}}, "seed": 1}
    found = backtest(spec, impressions(200), impressions(120), only=["strict", *QUICK])
    best, strict = (found["results"][name] for name in (found["best"], "strict"))
    assert strict["undelivered_share"] == 0 < best["undelivered_share"]
    assert strict["objective"] < best["objective"] / 2
    assert "Mode strict delivers 100.0% of the minimums, but earns" in found["verdict"]
    assert found["call"] == "trade"


def test_a_rental_shows_its_mean_occupancy_and_is_not_called_unused():
    log = [ask(1, {"use": {}, "seconds": 5}, time, gpu=3, usd=1) for time in range(0, 101, 10)]
    for each in log:
        each["options"][0]["outcome"]["use"] = {"usd": 1}
    spec = {"resources": {"gpu": {"max": 4, "resets": "never"}, "usd": 22}}
    greedy = backtest(spec, log, log, only=["greedy"])["results"]["greedy"]
    assert [one["occupancy"] for one in greedy["resources"].values()] == [3 / 4 / 2, None]
    assert greedy["unused_share"] == (5 / 8 + 1 / 2) / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_rentals_optimum_keeps_its_limits_at_every_instant(seed):
    draw, most = random.Random(seed), {"gpu": 4, "cpu": 6}
    jobs = [
        (
            time,
            draw.choice([1e-9, 1, 2, 7, 30]),
            draw.uniform(1, 9),
            {name: draw.randint(1, 3) for name in most},
        )
        for time in sorted(draw.choices(range(40), k=60))
    ]
    log = [ask(value, {"use": {}, "seconds": took}, time, **use) for time, took, value, use in jobs]
    held = [
        [use[name] * (START + time <= START + now < START + time + took) for time, took, _, use in jobs]
        for name in most
        for now in range(40)
    ]
    limits = [most[name] for name in most for _ in range(40)]
    best = -linprog([-value for _, _, value, _ in jobs], held, limits, bounds=(0, 1)).fun
    spec = {"resources": {name: {"max": most[name], "resets": "never"} for name in most}}
    assert backtest(spec, log, log, only=["greedy"])["optimum"] == pytest.approx(best)


def test_a_log_that_stops_selling_its_last_dates_is_said_to_understate_the_gain():
    spec, live = {"resources": {"night:*": 12}, "season_days": 7}, bookings(2, 0, 35)
    last = f"night:{MONDAY + timedelta(34)}"
    finished = [each for each in live if max(each["options"][0]["use"]) <= last]
    for log, is_warned in ((live, True), (finished, False)):
        warnings = backtest(spec, bookings(1, -7, 7), log, only=["greedy"])["warnings"]
        assert any("understated" in each for each in warnings) == is_warned
