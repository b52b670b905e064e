import shlex

from allotment.backtesting import backtest, backtest_of
from allotment.inputs.files import spec_of
from allotment.inputs.reading import Reader
from tests.support.allocators import option, request
from tests.support.times import DAY, seconds

START = seconds("2030-01-10T00:00:00Z")


def daily(count):
    return [request(option(usd=1), time=START + day * DAY) for day in range(count)]


def greedy_on(limits, log):
    found = backtest({"resources": {"usd": limits}}, daily(3), log, only=["greedy"])
    return found, found["results"]["greedy"]


def test_a_month_that_renews_on_a_billing_day_is_counted_from_that_day():
    found, greedy = greedy_on({"max": 3, "resets": "month", "start": "2029-12-17"}, daily(14))
    assert (greedy["objective"], found["optimum"], greedy["resources"]["usd"]["overspent"]) == (6, 6, 0)


def test_a_rolling_limit_is_not_taken_for_one_that_never_resets():
    found, greedy = greedy_on({"max": 2, "rolling_seconds": 4.5 * DAY}, daily(45))
    assert 18 == greedy["objective"] <= found["optimum"] <= 22
    assert (found["optimum_kind"], greedy["resources"]["usd"]["overspent"]) == ("bound", 0)
    assert found["what_if"][0]["more"]["change"] > 0


def test_what_an_amendment_owns_stays_in_the_day_that_was_charged():
    log = [
        request(option(value=6, usd=6), id="stream", time=START),
        request(option(value=9, usd=9), time=START + DAY),
        request(option(value=7, usd=7), amends="stream", time=START + DAY),
    ]
    found, greedy = greedy_on({"max": 10, "resets": "day"}, log)
    assert (greedy["objective"], found["optimum"], greedy["resources"]["usd"]["overspent"]) == (16, 16, 0)


def test_a_prepaid_wallet_is_said_to_need_a_max():
    found, _ = greedy_on({"max": 0, "resets": "never"}, daily(3))
    assert any("a log holds no credits" in each for each in found["warnings"])


def test_the_commands_that_serve_it_state_every_calendar():
    resources = {
        "usd": {"max": 3, "resets": "month", "start": "2029-12-17"},
        "calls": {"max": 5, "rolling_seconds": 60},
    }
    spec = spec_of({"resources": resources, "window": {"every": "year", "start": "2029-04-06"}})
    done = backtest_of(Reader.of(spec, {}), [daily(3)] * 2, [], None, ["paced"], None, lambda share: None)
    assert " ".join(shlex.split(done.commands[1])[3:]) == (
        "--max usd=3 --resets usd=month --start usd=2029-12-17T00:00:00+00:00 --max calls=5 "
        "--rolling calls=60 --window year --window-start 2029-04-06T00:00:00+00:00 --mode paced"
    )
