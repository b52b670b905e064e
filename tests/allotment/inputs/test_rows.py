"""Which rows of an export are requests, and which belong together."""

import pytest

from allotment import convert
from tests.support.exports import ONE_SEAT, held_seconds, of_options, times, told

FLEET = "From,Until,Kind,Units,Paid\n2030-03-14,2030-03-16,van,2,90\n2030-03-14,2030-03-15,car,1,30\n"
DATES = {"from_date": "From", "until_date": "Until", "value": "Paid"}
TICKETS = """\
Order no,At,Seat,Paid,Returned
7,2030-03-01 10:00,a,0.1,
8,2030-03-01 09:00,b,5,
7,,c,0.2,2030-03-01 11:00
"""
ORDERS = {"order": "Order no", "value": "Paid", **ONE_SEAT}


@pytest.mark.parametrize("families", [{"day:*": 3}, {"day:van:*": 3, "day:car:*": 9}])
def test_each_member_has_a_calendar_and_takes_its_quantity_of_each_date(saved, families):
    found = convert(saved(FLEET), {"resources": families}, **DATES, member="Kind", quantity="Units")
    assert of_options(found, "use") == [
        {"day:van:2030-03-14": 2, "day:van:2030-03-15": 2},
        {"day:car:2030-03-14": 1},
    ]
    assert not found.warnings


def test_a_member_belongs_to_the_family_that_a_use_names(saved):
    found = convert(saved(FLEET), **DATES, member="Kind", use={"fuel:*": 4})
    assert of_options(found, "use")[1] == {"fuel:car": 4, "night:2030-03-14": 1}
    assert "name it in --quantity" in told(found)


def test_members_that_differ_only_in_form_are_named(saved):
    found = convert(saved(FLEET.replace("car", "Van")), **DATES, member="Kind")
    assert "differ only in letter case" in told(found)


def test_a_flag_that_would_do_nothing_is_named(saved):
    assert "--member was not used" in told(convert(saved(FLEET), **ONE_SEAT, member="Kind"))
    with pytest.raises(ValueError, match="--quantity needs --from-date"):
        convert(saved(FLEET), **ONE_SEAT, quantity="Units")
    with pytest.raises(ValueError, match="row 3: --quantity is empty"):
        convert(saved(FLEET), **DATES, quantity="nullif(Units, 1)")


def test_the_rows_of_an_order_add_up_wherever_they_stand(saved):
    found = convert(saved(TICKETS), **ORDERS, time="At")
    assert [each["id"] for each in found] == ["8", "7"]
    assert times(found) == ["2030-03-01T09:00:00+00:00", "2030-03-01T10:00:00+00:00"]
    assert (of_options(found, "value"), of_options(found, "use")) == ([5, 0.3], [{"seats": 1}, {"seats": 2}])


def test_an_order_keeps_what_was_not_cancelled(saved):
    found = convert(saved(TICKETS), **ORDERS, time="At", cancelled="Returned")
    assert of_options(found, "outcome") == [None, {"value": 0.1, "use": {"seats": 1}, "seconds": 3600}]


def test_an_order_adds_up_within_each_option(saved):
    lines = saved("Order no,Depot,Paid\n1,east,2\n1,west,3\n1,east,4\n")
    (found,) = convert(lines, **ORDERS, option="Depot")
    assert [(each["id"], each["value"]) for each in found["options"]] == [("east", 6), ("west", 3)]


def test_rows_that_may_be_one_order_are_not_split_in_silence(saved):
    assert "name it in --order" in told(convert(saved(TICKETS), **ONE_SEAT))
    with pytest.raises(ValueError, match=r"row 4: has the id '7'.*--order"):
        convert(saved(TICKETS), **ONE_SEAT, id="Order no")
    totals = saved("Order no,Order total\n1,50\n1,50\n")
    assert "if it is their total" in told(convert(totals, **ORDERS | {"value": "Order total"}))


def test_cancelled_rows_with_no_date_are_named(saved):
    stays = saved("Status,Earned\nStayed,$80\nCanceled by host,$0.00\nStayed,$70\n")
    found = convert(stays, **ONE_SEAT, value="Earned")
    assert "--value is 0 in 1 of the rows, from row 3" in told(found)
    assert """--where "Status <> 'Canceled by host'\"""" in told(found)
    found = convert(stays, **ONE_SEAT, value="Earned", where="Status <> 'Canceled by host'")
    assert (len(found), len(found.warnings)) == (2, 1)  # which counts the rows left out


def test_currencies_that_another_column_names_are_not_mixed_in_silence(saved):
    assert "'eur' and 'usd'" in told(
        convert(saved("Paid,Currency\n1,usd\n2,eur\n"), **ONE_SEAT, value="Paid")
    )


@pytest.mark.parametrize(
    ("spec", "keywords", "is_told"),
    [
        ({"resources": {"pot": {"max": 9, "resets": "day"}}}, {}, True),
        ({"resources": {"pot": 9}, "window": {"every": "day"}}, {}, True),
        ({"resources": {"pot": {"max": 9, "resets": "day"}}}, {"final": {"pot": "Paid"}}, False),
        ({"resources": {"pot": {"max": 9, "resets": "never"}}}, {}, False),
    ],
)
def test_what_a_clock_renews_does_not_all_come_back_in_silence(saved, spec, keywords, is_told):
    found = convert(saved(FLEET), spec, use={"pot": "Paid"}, seconds=2, **keywords)
    assert ("add --final pot=Paid" in told(found)) == is_told


ADS = ["2030-03-01,Shoes,10.01", "2030-03-02,Hats,20.02", "2030-03-03,Shoes,30.04"]


@pytest.mark.parametrize("rows", [["2030-03-01,,60.07", *ADS], [*ADS, ",,60.07"]])
def test_a_total_with_no_label_is_no_request(saved, rows):
    found = convert(saved("\n".join(["Day,Campaign,Spent", *rows])), time="Day", use={"usd": "Spent"})
    assert [each["usd"] for each in of_options(found, "use")] == [10.01, 20.02, 30.04]
    assert "left out as a row of totals" in told(found)
    assert len(convert(saved("\n".join(["Day,Campaign,Spent", *rows])), **ONE_SEAT)) == 3


def test_a_full_row_that_happens_to_be_the_sum_is_kept_and_named(saved):
    rows = ["Day,Campaign,Spent", "2030-03-01,All,60.07", *ADS]
    found = convert(saved("\n".join(rows)), **ONE_SEAT, value="Spent")
    assert len(found) == 4
    assert "row 2: --value is the sum of all the others" in told(found)
    assert "row 2: --use usd is the sum" in told(convert(saved("\n".join(rows)), use={"usd": "Spent"}))


def test_a_customer_may_be_called_total(saved):
    assert len(convert(saved("Guest,n\nAl,1\nBo,1\nTotal Wine,1\n"), **ONE_SEAT)) == 3


@pytest.mark.parametrize(
    "where",
    ["Day NOT LIKE 'Total%'", "Day <> 'Total: all'", "Campaign IS NOT NULL AND Day >= '2030-03-01'"],
)
def test_rows_that_are_left_out_need_not_be_readable(saved, where):
    report = saved("\n".join(["Day,Campaign,Spent", *ADS, "Total: all, --,60.07"]))
    assert len(convert(report, **ONE_SEAT, time="Day", value="Spent", where=where)) == 3
    with pytest.raises(ValueError, match=r"row 5: 'Total: all' looks like a row of totals.*--where"):
        convert(report, **ONE_SEAT, time="Day", value="Spent")


def test_a_cell_that_would_decide_whether_its_row_stays_must_be_readable(saved):
    with pytest.raises(ValueError, match="row 4, column 'Paid': 'lots' is not a number"):
        convert(saved("Paid,n\n1.5,1\n2,1\nlots,1\n"), **ONE_SEAT, where="Paid > 1")


JOBS = """\
JobID|Start|End|CPUs
70|2030-03-01T10:00:00|2030-03-01T10:10:00|4
70.0|2030-03-01T10:00:00|2030-03-01T10:10:00|4
70.10|2030-03-01T10:00:00|2030-03-01T10:10:00|4
71|None|Unknown|8
"""


@pytest.mark.parametrize("expression", ["JobID", "coalesce(JobID, 'x')", "JobID || ''", "JobID::VARCHAR"])
def test_ids_that_look_like_numbers_stay_as_written(saved, expression):
    found = convert(saved(JOBS), id=expression, use={"cpu": "CPUs"})
    assert [each["id"] for each in found] == ["70", "70.0", "70.10", "71"]
    assert """add --where "JobID NOT LIKE '%.%'\"""" in told(found)


def test_a_title_may_be_a_keyword_and_a_job_may_never_have_run(saved):
    held = "CASE WHEN End > Start THEN End - Start END"
    found = convert(saved(JOBS), use={"cpu": "CPUs"}, seconds=held, where="JobID NOT LIKE '%.%' AND CPUs > 1")
    assert held_seconds(found) == [600, None]
    assert "row 5: where --seconds is empty, the use never comes back" in told(found)


def test_a_comma_that_shifts_a_row_is_refused_even_where_the_last_cell_is_empty(saved):
    with pytest.raises(ValueError, match="row 3: has 4 cells, but the header has 3"):
        convert(saved("Paid,Seats,Note\n900,1,\n1,200,1,\n"), value="Paid", use={"seats": "Seats"})


def test_rows_keep_their_numbers_past_cells_of_several_lines(saved):
    rows = ['1,"two\nlines"'] * 2500 + ["x,"]
    with pytest.raises(ValueError, match="row 2502, column 'Paid'"):
        convert(saved("\n".join(["Paid,Note", *rows])), **ONE_SEAT, value="Paid")
