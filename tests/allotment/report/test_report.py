import pytest
from playwright.sync_api import expect

from allotment import backtest
from tests.support.allocators import option, request
from tests.support.browser import MARKUP, chromium, visit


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

        expect(page.locator("#resources")).to_contain_text("1 to 15 of 10,000")
        page.get_by_role("button", name=MARKUP).click()
        expect(page.locator("#spend .legendtext")).to_contain_text(["plan of independent", "max"])
        assert page.evaluate("byId('spend').data[1].y.at(-1)") == 2
        assert page.locator("main img, main a").count() == 0
