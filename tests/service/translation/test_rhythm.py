"""Budgets that are back within hours are priced by the demand just ahead."""

import numpy as np
import pytest

from service.core.batch import flatten
from service.core.coins import request_keys
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play, with_ids
from tests.support.paper import trained_on
from tests.support.periods import HOUR, MONDAY, arrivals, asking, earned, first_come, stated_spec
from tests.support.times import DAY

QUIET = [2] * 24
WORKING_DAY = [2] * 8 + [80] * 2 + [2] * 14
WEEK = WORKING_DAY * 5 + QUIET * 2
RENTAL = {"a": {"max": 10, "resets": "never"}}
HOURLY = {"a": {"max": 20, "resets": "hour"}}
ROLLING = {"a": {"max": 10, "rolling_seconds": HOUR / 2}}


def served(spec, samples):
    trained = trained_on(spec, samples)
    spec = spec.with_horizon(trained.report["horizon"])
    return Policy(spec, trained.arrays), Ledger(spec)


def price_at(policy, ledger, time):
    ledger.advance(time)
    probe = with_ids(asking(0, [time]))
    flat = flatten(probe, ledger.spec)
    view = ledger.view(flat.accounts) if policy.pacer else None
    return policy.rank(probe, flat, request_keys(probe, 1), view, time).price[0]


@pytest.mark.parametrize(("resources", "held"), [(RENTAL, HOUR / 2), (HOURLY, None), (ROLLING, None)])
def test_the_clock_alone_prices_a_working_days_rush_and_leaves_other_hours_free(resources, held):
    spec = stated_spec(resources, "independent", timezone="Asia/Tokyo")
    monday = MONDAY - 9 * HOUR
    samples, live = (asking(k, arrivals(k, WEEK * 2, monday + k * 14 * DAY), held) for k in (0, 1))
    policy, ledger = served(spec, samples)
    rush, evening, sunday = (
        price_at(policy, ledger, monday + (28 * 24 + at) * HOUR) for at in (8.5, 20, 152.5)
    )
    assert rush > 1 > 100 * max(evening, sunday)
    assert earned(spec, samples, live) > 1.2 * first_come(spec, live)


def surges(seed):
    """Ten times the traffic, for two hours at a time, at any hour."""
    rates = np.where(np.random.default_rng(seed).random(36) < 0.2, 100, 10).repeat(2)
    return asking(seed, arrivals(seed, rates, MONDAY + seed * 7 * DAY), HOUR / 3)


def test_paced_follows_the_latest_traffic_where_the_clock_tells_nothing():
    spec, live = stated_spec(RENTAL), surges(2)
    paced = earned(spec, surges(1), live)
    assert paced > 1.05 * earned(stated_spec(RENTAL, "independent"), surges(1), live)
    assert paced > 1.25 * first_come(spec, live)


def test_independent_never_looks_at_the_latest_traffic():
    policy, ledger = served(stated_spec(RENTAL, "independent"), surges(1))
    noon = MONDAY + 30.5 * DAY
    after_nothing = price_at(policy, Ledger(ledger.spec), noon)
    play(policy, ledger, asking(3, arrivals(3, [300], noon - HOUR), 1))
    assert price_at(policy, ledger, noon) == after_nothing


def test_a_batch_meets_the_same_latest_traffic_as_its_requests_would_one_by_one():
    spec = stated_spec(HOURLY)
    samples, live = (asking(k, [one.time for one in surges(k)]) for k in (1, 2))
    policy, ledger = served(spec, samples)
    assert policy.translation.columns.rhythms[0].by_recent
    assert play(policy, ledger, live[:800]) == play(policy, Ledger(ledger.spec), live[:800], 1)


def test_a_load_test_among_the_samples_sets_no_hours_price():
    spec = stated_spec(RENTAL, "independent")
    tested = WORKING_DAY * 3 + [2] * 14 + [2500] * 2 + [2] * 8 + WORKING_DAY * 3
    live = asking(1, arrivals(1, [30] * 24 * 2, MONDAY + 7 * DAY), HOUR / 2)
    usual, spoilt = (
        earned(spec, asking(0, arrivals(0, each), HOUR / 2), live) for each in (WORKING_DAY * 7, tested)
    )
    assert spoilt > 0.9 * usual
