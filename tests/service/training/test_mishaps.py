"""A mishap costs at most a tenth of what the same traffic earns without it."""

from datetime import date, timedelta

import numpy as np
import pytest
from msgspec.structs import replace

from service.core.request import Option, Outcome, Request
from tests.support.paper import learner_of, trained_on
from tests.support.periods import (
    HOUR,
    MONDAY,
    arrivals,
    asking,
    decided,
    earned,
    first_come,
    stated_spec,
    value_of,
    with_option,
)
from tests.support.times import DAY

MODES = ["independent", "paced"]


def day(number, count=300, seconds=DAY):
    return asking(number, MONDAY + number * DAY + np.arange(count) * (seconds / count))


def over_days(spec, samples, days):
    learner = learner_of(spec, samples)
    return [value_of(learner.play(each)) for each in days]


@pytest.mark.parametrize("wrong", [Outcome(use={"a": 500.0}), Outcome(5_000.0, {"a": 0.5})])
def test_two_settlements_in_the_wrong_unit_teach_a_learner_nothing(wrong):
    spec = stated_spec({"a": 30}, "independent", learn=True, window={"every": "day"})
    samples, *days = (
        [with_option(each, outcome=Outcome(use={"a": 0.5})) for each in day(k)] for k in range(4)
    )
    dear = [k for k, each in enumerate(days[0]) if each.options[0].value > 3][:2]
    spoilt = [with_option(each, outcome=wrong) if k in dear else each for k, each in enumerate(days[0])]
    clean, after = (sum(over_days(spec, samples, [first, *days[1:]])[1:]) for first in (days[0], spoilt))
    assert after > 0.95 * clean


@pytest.mark.parametrize("mode", MODES)
def test_two_samples_that_hold_for_a_month_do_not_speak_for_those_that_hold_for_a_minute(mode):
    spec = stated_spec({"a": {"max": 5, "resets": "never"}}, mode)
    samples, live = (asking(k, arrivals(k, [800], MONDAY + k * DAY), 60) for k in (0, 1))
    endless = Outcome(use={}, seconds=30 * DAY)
    spoilt = [
        with_option(each, outcome=endless) if k in (99, 500) else each for k, each in enumerate(samples)
    ]
    assert earned(spec, spoilt, live) > 0.93 * earned(spec, samples, live) > first_come(spec, live)


@pytest.mark.parametrize("stale_days", [0.3, 0.9, 1.5])
def test_a_stale_time_on_a_periods_first_request_does_not_end_the_period(stale_days):
    spec, live = stated_spec({"a": 30}), day(5)
    stale = [replace(live[0], time=live[0].time - stale_days * DAY), *live[1:]]
    assert earned(spec, day(0), stale) > 0.93 * earned(spec, day(0), live)


@pytest.mark.parametrize("count", [5, 1500])
@pytest.mark.parametrize("by", ["window", "resets"])
def test_the_day_after_a_load_test_or_a_few_probes_is_priced_as_usual(by, count):
    fields = {"window": {"every": "day"}} if by == "window" else {}
    spec = stated_spec(
        {"a": 30 if fields else {"max": 30, "resets": "day"}}, "independent", learn=True, **fields
    )
    usual, after = (over_days(spec, day(0), [day(1), *odd, day(3)])[-1] for odd in ([], [day(2, count)]))
    assert after > 0.9 * usual


def test_traffic_that_stays_heavier_is_believed_on_its_second_day():
    spec = stated_spec({"a": 30}, "independent", learn=True, window={"every": "day"})
    first, _, third = over_days(spec, day(0), [day(k, 1500) for k in (1, 2, 3)])
    assert third > 1.4 * first


def test_a_pause_does_not_make_a_learner_expect_a_quiet_minute():
    spec = stated_spec({"a": {"max": 10, "resets": "minute"}}, learn=True)
    samples, live = day(0, 450, 600), day(1, 450, 600)
    paused = asking(2, [live[0].time - HOUR / 4]) + live
    assert value_of(decided(spec, samples, paused)[1:]) > 0.95 * earned(spec, samples, live)


@pytest.mark.parametrize("years", [-1, 1, 30])
def test_three_samples_with_a_wrong_year_leave_the_season_as_it_was(years):
    def bookings(seed, first_day):
        rng = np.random.default_rng(seed)
        made = []
        for time in np.sort(MONDAY + rng.uniform(first_day, first_day + 28, 700) * DAY).tolist():
            lead = int(rng.integers(10))
            night = date(1970, 1, 1) + timedelta(time // DAY + lead)
            made.append(Request([Option("stay", 200.0 - 18 * lead, {f"night:{night}": 1.0})], time=time))
        return made

    spec, samples, live = stated_spec({"night:*": 8}, season_days=7), bookings(0, -28), bookings(1, 0)
    spoilt = [
        replace(each, time=each.time + years * 365 * DAY * (k % 250 == 9)) for k, each in enumerate(samples)
    ]
    assert earned(spec, spoilt, live) > 0.97 * earned(spec, samples, live) > 1.3 * first_come(spec, live)
    assert "Check the date of samples[9]" in " ".join(trained_on(spec, spoilt).report["warnings"])
