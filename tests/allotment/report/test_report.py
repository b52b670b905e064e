import msgspec
import pytest
from playwright.sync_api import expect

from allotment import backtest
from allotment.report.curves import curves
from service.backtest import run_backtest
from service.core.defaults import make_spec
from service.core.request import Request
from service.core.samples import gather_samples
from service.core.spec import Resource
from tests.support.allocators import option, request
from tests.support.browser import MARKUP, chromium, visit
from tests.support.outcomes import bookings, jobs


def test_the_report_stands_alone_with_many_resources_and_keeps_names_as_text(tmp_path):
    names = [MARKUP, *map(str, range(9_999, 0, -1))]
    log = [request(option(value=1 + t, **{names[t % 50]: 1})) for t in range(200)]
    spec = {"horizon": 200, "resources": dict.fromkeys(names, 2), "seed": 1}
    report = tmp_path / "report.html"
    found = backtest(spec, log, log, only=["independent", "greedy"], report=report)
    assert report.stat().st_size < 10 * 2**20

    with chromium() as browser, visit(browser, report.as_uri()) as page:
        greedy = found["results"]["greedy"]
        expect(page.locator("#results tr").last).to_contain_text(f"{greedy['ratio']:.1%}")
        expect(page.locator("#objective .legendtext")).to_have_text(["independent", "greedy", "optimum"])
        assert page.evaluate("byId('objective').data[1].y.at(-1)") == pytest.approx(greedy["objective"])

        assert page.evaluate("byId('gain').data[0].x") == [found["gain"]["low"], found["gain"]["high"]]
        expect(page.locator("#what-if .meter")).to_have_count(2 * len(found["what_if"]))
        assert found["what_if"]

        expect(page.locator("#resources")).to_contain_text("1 to 15 of 10,000")
        page.get_by_role("button", name=MARKUP).click()
        expect(page.locator("#spend .legendtext")).to_contain_text(["plan of independent", "max"])
        assert page.evaluate("byId('spend').data[1].y.at(-1)") == 2
        assert page.locator("main img, main a").count() == 0


def test_the_curves_of_a_season_run_from_the_logs_first_request_to_its_last():
    spec = make_spec(0, {"night:*": Resource(12)}, season_days=7, clock="requests", seed=1)
    past, live = (msgspec.convert(each, list[Request]) for each in (bookings(1, -7, 7), bookings(2, 0, 7)))
    drawn = curves(run_backtest(spec, gather_samples([past], spec), [live], only=["paced"]))
    value = drawn["curves"]["paced"]["objective"]
    assert drawn["progress"][-1] == 1
    assert 0.3 < value[len(value) // 2] / value[-1] < 0.8


def test_a_rental_is_drawn_by_what_is_in_use_and_no_axis_passes_the_end():
    spec = make_spec(0, {"gpu": Resource(4, resets="never")}, clock="requests", seed=1)
    past, live = (msgspec.convert(each, list[Request]) for each in (jobs(1, count=100), jobs(2, 100)))
    found = run_backtest(spec, gather_samples([past], spec), [live], only=["greedy"])
    drawn = curves(found)
    in_use = drawn["curves"]["greedy"]["spend"]["mean"]
    assert (drawn["progress"][-1], max(in_use)) == (1, 1)
    assert sum(in_use) / len(in_use) == pytest.approx(found.results["greedy"].occupancy[0], abs=0.15)
