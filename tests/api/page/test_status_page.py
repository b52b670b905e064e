from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from allotment.cli import main
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.browser import MARKUP, chromium, visit
from tests.support.service import Service
from tests.support.times import ask
from tests.support.traffic import bids, feed


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def test_it_shows_spend_prices_refusals_and_warnings_with_names_as_text(browser, service, allocator):
    allocator.create({MARKUP: 2, "<b>idle</b>": 5}, horizon=4)
    warnings = allocator.train([request(option(value=5, **{MARKUP: 1}))] * 4)["warnings"]
    allocator.batch([request(option(value=value, **{MARKUP: 1})) for value in (99, 99, 99, -1)])

    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        expect(page.locator("#reasons td:last-child")).to_have_text(["2", "0", "1", "1", "0"])
        assert any("<b>idle</b>" in warning for warning in warnings)
        expect(page.locator("#warnings p")).to_have_text(warnings)
        expect(page.locator("#check")).to_have_text(
            service.http.get(allocator.path).json()["policy"]["check_detail"]
        )
        expect(page.locator("#resources td:first-child")).to_have_text([MARKUP, "<b>idle</b>"])
        expect(page.locator("#spend .xtick")).to_have_text([MARKUP[:17] + "…", "<b>idle</b>"])
        served = allocator.get("resources").json()["resources"]
        spend, plan = page.evaluate("byId('spend').data.map((trace) => trace.y)")
        assert (spend, plan) == ([1, 0], [one["planned"] / one["max"] for one in served])
        assert page.evaluate("byId('prices').data[0].y") == [one["price"] for one in served]

        page.locator("#spend .bars .point").first.hover(force=True)
        expect(page.locator("#spend .hovertext")).to_contain_text(MARKUP[:59])
        assert page.locator("main img, main a, main b").count() == 0


def test_it_plots_usage_by_the_local_day_and_hour(browser, service, allocator):
    allocator.create({MARKUP: {"resets": "day"}}, clock="requests", timezone="Asia/Tokyo").unpriced()
    for time, amount in (("2030-01-01T23:30", 2), ("2030-01-03T09:00", 5), ("2030-01-03T10:00", 1)):
        ask(allocator, time, value=7, use={MARKUP: amount})
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        drawn = "byId('usage').data.map(({ x, y }) => [x, y])"
        expect(page.locator("#usage .bars .point")).to_have_count(2)
        expect(page.locator("#usage-of option")).to_have_text([f"Use of {MARKUP}", "Value", "Decisions"])
        assert page.evaluate(drawn) == [[["2030-01-01T00:00", "2030-01-03T00:00"], [2, 6]]]
        page.get_by_label("What to plot").select_option("Value")
        page.get_by_label("Length of a span").select_option("hour")
        expect(page.locator("#usage .bars .point")).to_have_count(3)
        assert page.evaluate(drawn)[0][1] == [7, 7, 7]


def test_ten_thousand_resources_are_summed_up_and_can_be_searched(browser, service, allocator):
    allocator.create({f"shelf-{k}": 10 for k in range(10_000)}).unpriced()
    allocator.decide(option(**{"shelf-7777": 4}))
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        expect(page.locator("#resources")).to_contain_text("1 to 15 of 10,000")
        assert 0 < page.locator("#spend .bars .point").count() < 100
        page.get_by_role("button", name="Used").click()
        expect(page.locator("#resources td").first).to_have_text("shelf-7777")
        page.get_by_label("Find a resource").fill("F-123")
        expect(page.locator("#resources")).to_contain_text("1 to 11 of 11")

        page.evaluate("location.hash = 'never-made'")
        expect(page.get_by_role("alert")).to_contain_text("no allocator has this name")
        expect(page.locator("#allocator")).to_be_hidden()


def test_with_keys_it_shows_nothing_but_what_the_given_key_may_read(browser, tmp_path, capsys):
    keys = {"ALLOTMENT_ADMIN_KEYS": "admin-key-0123456789", "ALLOTMENT_DECIDE_KEYS": "decide-key-0123456789"}
    flags = ("--keys-file", str(tmp_path / "keys.json"))
    main(["keys", "add", "team", "--role", "read", "--allocators", "team-*", *flags])
    with Service(tmp_path, None, *flags, env=keys) as guarded, visit(browser, f"{guarded.url}/") as page:
        guarded.http.headers["authorization"] = f"Bearer {keys['ALLOTMENT_ADMIN_KEYS']}"
        Allocator(guarded.http, "private-name").create({"a": 1})

        def enter(key):
            page.get_by_label("Key", exact=True).fill(key)
            page.keyboard.press("Enter")

        for key, answer in (("wrong", "not accepted"), (keys["ALLOTMENT_DECIDE_KEYS"], "may not read")):
            enter(key)
            expect(page.locator("#login")).to_contain_text(answer)
        assert "private-name" not in page.content()

        enter(keys["ALLOTMENT_ADMIN_KEYS"])
        expect(page.locator("h1")).to_have_text("private-name")
        expect(page.locator("#warnings")).to_contain_text("no policy yet")
        assert page.evaluate("[localStorage.length, document.cookie, location.search]") == [0, "", ""]
        page.get_by_role("button", name="Forget key").click()
        expect(page.locator("#login")).to_be_visible()

        Allocator(guarded.http, "team-shop").create({"a": 1})
        enter(capsys.readouterr().out.strip())
        expect(page.locator("h1")).to_have_text("team-shop")
        assert "private-name" not in page.content()
        page.evaluate("location.hash = 'private-name'")
        expect(page.get_by_role("alert")).to_contain_text("this key is for other allocators")
        expect(page.locator("#allocators strong")).to_have_text(["team-shop"])


def test_the_api_docs_need_no_other_host(browser, service):
    with visit(browser, f"{service.url}/docs", service.url) as page:
        expect(page.locator('[data-path="/v1/allocators/{name}/decide"]')).to_be_visible()


def test_the_page_allows_only_its_own_scripts_and_its_assets_can_be_kept(service):
    policy = service.http.get("/").headers["content-security-policy"]
    assert "script-src 'self';" in policy
    assert "unsafe" not in policy
    plain = service.http.get("/page/common.js", headers={"accept-encoding": "identity"})
    assert plain.content == service.http.get("/page/common.js").content
    assert (
        service.http.get("/page/common.js", headers={"if-none-match": plain.headers["etag"]}).status_code
        == 304
    )
    refused(service.http.get("/page/__init__.py"), 404)


def test_it_shows_live_traffic_against_the_forecast_and_each_refit(browser, service, allocator):
    allocator.create({"a": 100}, horizon=1000, mode="paced", learn=True).train(bids(0, 1000))
    feed(allocator, bids(1, 300, worth=4), 100)
    history = allocator.learning()["history"]
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        expect(page.locator("#refits td:first-child")).to_have_text(["4", "3", "2"])
        expect(page.locator("#learning-note")).to_contain_text("Requests kept: 300.")
        assert page.evaluate("byId('drift').data[1].y") == [each["drift"]["value"] for each in history]


def test_it_shows_calendars_members_holds_and_what_is_final_and_fits_a_phone(browser, service, allocator):
    resources = {"usd": {"max": 10, "resets": "day"}, "user:*": 5}
    allocator.create(resources, clock="requests", timezone="Europe/Berlin", mode="paced").unpriced()
    for id in ("settled", MARKUP):
        ask(allocator, "2030-01-01T12:00", id, use={"usd": 2, f"user:{id}": 1}, hold_seconds=60, force=True)
    ok(allocator.post("settle", {"id": "settled", "use": {"usd": 0.5}}))
    allocator.patch(resources={"usd": {"extra": 3}})
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        page.set_viewport_size({"width": 360, "height": 700})
        expect(page.locator("#holds td")).to_have_text([MARKUP, "accept", "1", "2030-01-01 12:01"])
        titles = page.locator("#resources th:visible").all_inner_texts()
        usd = dict(
            zip(
                titles, page.locator("#resources tbody tr").first.locator("td").all_inner_texts(), strict=True
            )
        )
        shown = [usd[title] for title in ("Held", "Final", "Extra", "Remaining", "Resets at")]
        assert shown == ["2", "0.5", "3", "10.5", "2030-01-02 00:00"]
        expect(page.locator("#members td:first-child")).to_have_text([f"user:{MARKUP}"])
        expect(page.locator("#guarantee")).to_be_empty()
        page.wait_for_function("() => document.documentElement.scrollWidth <= 360")


@pytest.mark.parametrize("clock", ["requests", "server"])
def test_a_season_shows_coming_dates_first_and_no_progress(browser, service, allocator, clock):
    now = datetime.now(UTC)
    nights = [f"night:{now.date() + timedelta(days)}" for days in (2, 3, -2)]
    allocator.create({"night:*": 5}, horizon=None, season_days=7, learn=True, clock=clock)
    allocator.decide(option(**dict.fromkeys(nights, 1)), time=now.isoformat())
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        expect(page.locator("#members td:first-child")).to_have_text([*nights[:2], f"{nights[2]} past"])
        expect(page.locator("#tiles")).not_to_contain_text("Progress")


def test_progress_stops_at_the_horizon_and_is_left_out_where_nothing_ends(browser, service, new_allocator):
    ending, endless = new_allocator(), new_allocator()
    for allocator, resets in ((ending, "period"), (endless, "day")):
        allocator.create({"a": {"max": 9, "resets": resets}}, horizon=4).unpriced()
        allocator.batch([request(option(a=1))] * 6)
    with visit(browser, f"{service.url}/#{ending.name}", service.url) as page:
        expect(page.locator("#tiles div").first).to_have_text("Progress, past the horizon100%")
        page.evaluate("(name) => (location.hash = name)", endless.name)
        expect(page.locator("#tiles div").first).to_have_text("Requests6")


def test_it_shows_a_rolling_limits_length_and_a_wallets_credit(browser, service, allocator):
    allocator.create({"calls": {"max": 500, "rolling_seconds": 18_000}, "usd": {"max": 0, "resets": "never"}})
    ok(allocator.unpriced().post("credits", {"id": "paid", "resource": "usd", "amount": 20}))
    allocator.decide(option(usd=5))
    with visit(browser, f"{service.url}/#{allocator.name}", service.url) as page:
        calls, usd = (page.locator("#resources tbody tr").nth(k).locator("td") for k in (0, 1))
        expect(calls).to_contain_text(["calls", "500 in any 5 hours"])
        expect(usd).to_contain_text(["usd", "25%", "5", "0", "20", "15"])


def test_rounding_noise_is_not_shown_as_a_price(browser, service):
    with visit(browser, f"{service.url}/", service.url) as page:
        allocator = {"ledger": {}, "policy": {"simulated_value": 500, "samples": 100}}
        resources = [{"price": 2e-13, "max": 100}, {"price": 2e-13, "max": 1e14}, {"price": 3, "max": 100}]
        cleaned = page.evaluate("(given) => withoutNoise(...given)", [resources, allocator])
        assert [one["price"] for one in cleaned] == [0, 2e-13, 3]
