"""Raw exports, frames and Parquet files become the requests that their owner meant."""

import json
from datetime import date, datetime

import pandas as pd
import polars as pl
import pytest

from allotment import Client, backtest, convert
from allotment.inputs import sql
from tests.support.outcomes import bookings

GERMAN = """\
Buchungen; erstellt am 01.04.2030

Nr;Booked;Check-in;Check-out;Total;Cancelled on;Status
008;03.03.2030 09:30;14.03.2030;16.03.2030;1.234,50 €;05.03.2030 09:30;ok
007;02.03.2030 18:00;04.03.2030;05.03.2030;99,00 €;NULL;ok
009;02.03.2030 19:00;04.03.2030;05.03.2030;n/a;;test
"""
STAYS = {"time": "Booked", "value": "Total", "from_date": "Check-in", "until_date": "Check-out"}
BERLIN = {"resources": {"night:*": 5}, "timezone": "Europe/Berlin"}


def test_a_booking_export_becomes_stays_in_order_of_time(saved):
    found = convert(saved(GERMAN), BERLIN, **STAYS, id="Nr", cancelled="Cancelled on", where="Status = 'ok'")
    cancelled = {"value": 0, "use": {}, "seconds": 2 * 86_400}
    nights = {"night:2030-03-14": 1, "night:2030-03-15": 1}
    assert found == [
        {
            "id": "007",
            "time": "2030-03-02T18:00:00+01:00",
            "options": [{"id": "accept", "value": 99, "use": {"night:2030-03-04": 1}}],
        },
        {
            "id": "008",
            "time": "2030-03-03T09:30:00+01:00",
            "options": [{"id": "accept", "value": 1234.5, "use": nights, "outcome": cancelled}],
        },
    ]
    assert all(
        words in " ".join(found.warnings) for words in ("left out 1", "order of time", "above the header")
    )


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ('Total / ("Check-out" - "Check-in")', [617.25, 99]),
        ("CASE WHEN booked < '2030-03-02 18:30' THEN 0.1::DOUBLE * 3 ELSE 0 END", [0, 0.3]),
        ("Nr * 2", [16, 14]),
        ("length(Nr)", [3, 3]),
        ("Nr * 2000000000", [16e9, 14e9]),
        ('coalesce(epoch("Cancelled on" - Booked), -1)', [172_800, -1]),
        ("row_number() OVER (ORDER BY Booked)", [2, 1]),
        (7, [7, 7]),
    ],
)
def test_cells_keep_their_reading_rules_inside_an_expression(saved, expression, values):
    found = convert(saved(GERMAN), BERLIN, value=expression, use={"night:a": 1}, where="Status <> 'test'")
    assert [each["options"][0]["value"] for each in found] == values


@pytest.mark.parametrize(
    ("keywords", "told"),
    [
        ({}, "row 6, column 'Total': 'n/a' is not a number"),
        ({"value": "Total * 2"}, "row 6, column 'Total': 'n/a' is not a number"),
        ({"value": "Totl"}, "--value: no column is titled 'Totl'; did you mean 'Total'"),
        ({"value": "Check-out - Check-in"}, 'write "Check-in" in double quotes'),
        ({"value": "1; DROP TABLE cells"}, "is neither a column's title nor an SQL expression"),
        ({"value": "Total Nr"}, "lacks an operator before 'Nr'"),
        ({"value": "Status * 2"}, r'--value: No function matches.*"status" as VARCHAR'),
        ({"value": "sum(Nr::INT)"}, "--value"),
        ({"value": "1 / 0"}, "row 4, --value: must be a finite number"),
        ({"value": "(SELECT count(*) FROM 'export.csv')"}, "--value: .*disabled"),
        ({"value": 1, "time": "Cancelled on"}, "row 5: --time is empty"),
        ({"value": 1, "id": "Status"}, "row 5: has the id 'ok', as row 4 has"),
        ({"value": 1, "until_date": "Booked"}, "row 4: runs from 2030-03-14 until 2030-03-03"),
        ({"value": 1, "until_date": None}, "--from-date needs --until-date"),
        ({"value": 1, "cancelled": "Status = 'ok'"}, "says whether, not when"),
        ({"value": 1, "use": {"rooms": 1}}, "--use rooms: unknown resource"),
        ({"value": 1, "use": {"night:a": -1}}, "row 4, --use night:a: -1 must be from 0"),
        ({"where": "false"}, "kept 0 rows"),
    ],
)
def test_bad_input_is_refused_with_its_place(saved, keywords, told):
    with pytest.raises(ValueError, match=told):
        convert(saved(GERMAN), BERLIN, **STAYS | keywords)


def test_dates_need_a_family_and_without_a_season_new_ones_are_only_capped(saved):
    with pytest.raises(ValueError, match="needs a family"):
        convert(saved(GERMAN), {"resources": {"rooms": 5}}, **STAYS | {"value": 1})
    found = backtest(
        {"resources": {"night:*": 12}}, bookings(1, -70, 28), bookings(2, 0, 14), only=["paced", "greedy"]
    )
    assert found["results"]["paced"]["objective"] == found["results"]["greedy"]["objective"]


def test_an_expression_can_be_evaluated_over_lists():
    columns = {"Day": sql.Typed("DATE", ["2030-03-14", None]), "n": sql.Typed("INTEGER", [2, 3])}
    assert sql.columns_in("Day + n") == ["Day", "n"]
    assert sql.evaluate("Day + n", columns, 2, "UTC") == ["2030-03-16", ""]
    assert sql.evaluate("n * INTERVAL 1 MINUTE", columns, 2, "UTC") == ["120", "180"]


def test_a_row_of_totals_is_refused(saved):
    with pytest.raises(ValueError, match="row 4: 'March total' looks like a row of totals"):
        convert(saved("Guest,Paid\nAl,1\nBo,2\nMarch total,3\n"), value="Paid", use={"seats": 1})


def test_a_file_without_our_columns_is_told_its_own_and_the_flags(saved):
    with pytest.raises(
        ValueError, match=r"'Booked', 'Check-in'.*--time Booked --value Total --from-date Check-in"
    ):
        convert(saved(GERMAN), BERLIN)


def test_json_lines_give_members_options_and_final_uses(saved):
    call = {"call": 1, "at": 1_900_000_000, "user": "al", "took": 4}
    rows = [
        call | {"model": model, "usage": {"most": 9, "real": real}} for model, real in (("a", 2), ("b", None))
    ]
    keywords = {"id": "call", "time": "at", "option": "model", "member": "user", "seconds": "took"}
    uses = {"use": {"user:*": "usage.most", "calls": 1}, "final": {"user:*": '"usage.real" + 1'}}
    (found,) = convert(saved("\n".join(map(json.dumps, rows)), "log"), **keywords, **uses)
    assert [(each["id"], each["use"], each["outcome"]) for each in found["options"]] == [
        ("a", {"user:al": 9, "calls": 1}, {"use": {"user:al": 3, "calls": 1}, "seconds": 4}),
        ("b", {"user:al": 9, "calls": 1}, {"use": {"user:al": 9, "calls": 1}, "seconds": 4}),
    ]


def test_seconds_alone_give_all_the_use_back(saved):
    jobs = saved("Start,End,GPUs\n2030-03-31 01:30,2030-03-31 03:30,2\n")
    spec = {"resources": {"gpu": 8}, "timezone": "Europe/Berlin"}
    (found,) = convert(jobs, spec, use={"gpu": "GPUs"}, seconds='"End" - Start')
    assert found["options"][0]["outcome"] == {"use": {}, "seconds": 3600}  # the clocks went forward


@pytest.mark.parametrize("kind", ["pandas", "polars", "parquet", "records"])
def test_frames_and_parquet_are_read_as_their_csv_is(saved, tmp_path, kind):
    columns = {
        "Booked": [datetime(2030, 3, 2, 18), datetime(2030, 3, 3, 9, 30)],
        "Check-in": [date(2030, 3, 4), date(2030, 3, 14)],
        "Nights": [1, 2],
        "Total": [99.0, 1.234],
        "Gone": [None, datetime(2030, 3, 5)],
    }
    frame = pl.DataFrame(columns)
    frame.write_parquet(tmp_path / "a[1].parquet")
    given = {
        "pandas": pd.DataFrame(columns).set_index("Booked"),
        "polars": frame,
        "parquet": tmp_path / "a[1].parquet",
        "records": frame.to_dicts(),
    }[kind]
    keywords = STAYS | {"until_date": '"Check-in" + Nights', "cancelled": "Gone"}
    assert convert(given, BERLIN, **keywords) == convert(saved(frame.write_csv()), BERLIN, **keywords)


def test_a_frame_with_our_own_columns_needs_no_keywords_and_no_spec():
    found = convert(pd.DataFrame({"value": [3, 4], "fri": [1, None], "guest": ["Al", "Bo"]}))
    assert [each["options"][0]["use"] for each in found] == [{"fri": 1}, {}]


def export_of(requests):
    def row(request):
        (stay,) = request["options"]
        return {
            "At": request["time"],
            "Paid": stay["value"],
            "In": min(stay["use"])[6:],
            "Nights": len(stay["use"]),
        }

    return pl.DataFrame(map(row, requests))


def test_the_same_keywords_backtest_and_train(service, allocator):
    log = bookings(1, -14, 28)
    for each in log:
        each["options"][0].pop("outcome", None)
    spec = {"resources": {"night:*": 12}, "season_days": 7, "seed": 1}
    keywords = {
        "time": "At",
        "value": "Paid",
        "from_date": "In",
        "until_date": '"In" + Nights',
        "split": "2030-01-07",
    }
    found = backtest(spec, export_of(log[::-1]).sort("At"), only=["paced", "greedy"], **keywords)
    assert found["samples"] == found["requests"] == 14 * 24
    assert found["optimum"] == pytest.approx(backtest(spec, log[:336], log[336:], only=[])["optimum"])
    assert found["verdict"].startswith(
        f"The best mode, paced, earns {found['results']['paced']['objective']:,.0f}"
    )
    with Client(service.url, trust_env=False) as client:
        client.create(allocator.name, spec)
        report = client.train(allocator.name, export_of(log[::-1]), **keywords)
    assert (report.samples, report.warnings) == (336, ["the rows were put in order of time"])


def test_the_trickle_that_an_export_by_stay_date_begins_with_is_left_out():
    spec = {"resources": {"night:*": 12}, "season_days": 7, "seed": 1, "clock": "requests"}
    past, live = bookings(1, -7, 7), bookings(2, 0, 28)
    clean, thin = (
        backtest(spec, samples, live, only=["paced"]) for samples in (past, bookings(3, -70, 63)[::30] + past)
    )
    assert thin["results"]["paced"]["objective"] > 0.97 * clean["results"]["paced"]["objective"]
    assert "were left out" in thin["results"]["paced"]["warnings"][0]
