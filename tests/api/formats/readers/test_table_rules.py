import io
import re
from datetime import UTC, date, datetime

import openpyxl
import pytest

from api.formats.readers import table_samples
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.request import Option, Request
from tests.support.reading import read, read_with_warnings, reading_of

LONG = "request,option,value,resource,amount\n"
WIDE = "request,option,value,fri,café\n"


def test_without_request_and_option_each_row_is_a_request_to_accept():
    assert read("value,fri,t,progress\n5,1,3,25%\n6,0,,") == [
        Request([Option("accept", 5, {"fri": 1})], t=3, progress=0.25),
        Request([Option("accept", 6, {})]),
    ]


def test_a_long_table_may_give_the_value_once_and_an_option_may_use_nothing():
    assert read(LONG + "a,x,,fri,1\na,x,5,café,2\na,y,1,,") == [
        Request([Option("x", 5, {"fri": 1, "café": 2}), Option("y", 1, {})], "a")
    ]


def test_rows_of_one_request_are_joined_wherever_they_stand():
    rows = [f"r{request},{option},1,1," for option in "xy" for request in range(3000)]
    samples, [warning] = read_with_warnings(WIDE + "\n".join(rows))
    assert [sample.id for sample in samples] == [f"r{request}" for request in range(3000)]
    assert all([option.id for option in sample.options] == ["x", "y"] for sample in samples)
    assert warning.startswith("from row 3002 to row 6001: rows were joined")


def test_only_scattered_rows_wait_in_memory_and_only_so_many(monkeypatch):
    monkeypatch.setattr(table_samples, "MOST_WAITING_CELLS", 20)
    rows = WIDE + "".join(f"r{request},x,1,1,\n" for request in range(100))
    assert len(read(rows)) == 100
    with pytest.raises(TooLarge, match="sort the file by request"):
        read(rows + "r0,y,1,1,")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "a,x,5,fri,1\na,x,6,café,1", "row 3, column 'value': .* the value 5;"),
        (LONG + "a,x,5,fri,1\na,x,5,fri,1", "row 3, column 'resource': .* already uses 'fri'"),
        (LONG + "a,x,5,fry,1", "row 2, column 'resource': unknown resource 'fry'; did you mean 'fri'"),
        (LONG + "a,x,5,fri,", "row 2, column 'amount': is empty"),
        (LONG + "a,x,5,,1", "row 2, column 'resource': is empty"),
        (LONG + "a,x,5,fri,-1", "row 2, column 'amount': '-1' must be an amount"),
        (WIDE + "a,x,5,1,\nb,x,5,1,\na,x,5,,1", "row 4, column 'option': .* already has the option 'x'"),
        (WIDE + "a,x,5,1,\n,y,5,1,", "row 3, column 'request': is empty"),
        (WIDE + "a,,5,1,", "row 2, column 'option': is empty"),
        (WIDE + "1.23457E+11,x,5,1,", "row 2, column 'request': .* cut short"),
        (WIDE + "a,x,1,234.5,1,1", "row 2: has 6 cells, but the header has 5"),
        (WIDE + "a,x,5,1,\nb,x,1,234.5,1,", "row 3: has 6 cells, but the header has 5"),
        (WIDE + "a,x,1,234.5,1,\nb,x,5,1,", "row 3: has 5 cells, but the first row under the header has 6"),
        (WIDE + "a,x,5,1,\nExported on Monday", "row 3: has 1 cell"),
        (WIDE + "a,x,5,1,\nGrand Total,,5,1,", "row 3: 'Grand Total' looks like a row of totals"),
        ("guest,value,fri\nAnn,5,1\nTOTAL:,5,1", "row 3: 'TOTAL:' looks like a row of totals"),
        ('value,fri,note\n5,1,"big\n6,1,\n', "row 2: a quote is opened and not closed"),
        ('value,fri,note\n5,1,"big\n6,1,12"\n', "row 2: a quote is opened and not closed"),
        ("a,x,5,1,1\n" + WIDE + "b,x,5,1,1", "row 1: looks like data"),
        ("request,option,value,fri,t\na,x,5,1,0\na,y,5,1,1", "row 3, column 't': .* another t"),
        ("value,fri,t\n5,1,0.5", "row 2, column 't': '0.5' must be a whole number"),
        ("value,fri,progress\n5,1,50", "row 2, column 'progress': '50' must be from 0 to 1"),
        ("value,fri,FRI\n5,1,1", "row 1: columns B and C are both 'fri'"),
        ("revenue,fri\n5,1", "row 1: no column is titled 'value'.*'revenue'"),
        ("value,fry\n5,1", "row 1: no column holds a resource's use.*'fry'"),
        ("5,1\n6,1", "no header"),
        ("", "the file is empty"),
        ("PK\x03\x04", "this is a workbook"),
    ],
)
def test_a_table_that_cannot_be_read_for_sure_is_refused_with_its_place(text, message):
    with pytest.raises(Invalid, match=f"^{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "count", "warning"),
    [
        ('value,fri,Guest,Note\n5,1,Ann,"late,\nvery"', 1, "ignored.*'Guest', 'Note'"),
        (",value,fri\n0,5,1", 1, "row 2: column A was ignored"),
        ("Bookings\nvalue,fri\n5,1", 1, "row 1: the text above the header was skipped"),
        (WIDE + "a,x,5,1", 1, "row 2: rows with fewer cells"),
        (WIDE + "a,x,,1,", 1, "row 2: empty values were read as 0"),
        (WIDE + "a,x,5,1,\nb,,,,", 2, "row 3: .* requests with no options"),
        (LONG + "a,x,5,fri,1\na,X,5,café,1", 1, "row 2: options whose ids differ only in letter case"),
        ("value,fri\n5,1\n6,1\n7,1\n18,3", 4, "row 5: the value is the sum of all above it"),
    ],
)
def test_nothing_is_skipped_or_assumed_without_a_warning(text, count, warning):
    samples, [given] = read_with_warnings(text)
    assert len(samples) == count
    assert re.search(warning, given)


@pytest.mark.parametrize(
    ("title", "meant"), [("cafe", "café"), ("Request ID", "request"), ("timestamp", "time")]
)
def test_a_near_miss_leads_the_warnings_and_fails_the_header_check(title, meant):
    text = f"Report\nvalue,fri,guest,{title}\n5,1,Ann,1"
    first = read_with_warnings(text)[1][0]
    assert first.startswith(f"column {title!r} looks like a typo for")
    assert repr(meant) in first
    with pytest.raises(Invalid, match=r"row 2: .*typo.*`ignore`"):
        reading_of(text).check_header()
    reading_of(text, ignore=f"guest, {title.upper()}").check_header()


def test_resources_that_differ_only_in_case_need_their_exact_names():
    assert read("value,gpu,GPU\n5,1,2", resources=["gpu", "GPU"])[0].options[0].use == {"gpu": 1, "GPU": 2}
    with pytest.raises(Invalid, match="'Gpu' could be the resource 'gpu' or 'GPU'"):
        read("value,Gpu\n5,1", resources=["gpu", "GPU"])


def test_a_resource_with_a_reserved_name_takes_a_prefix():
    with pytest.raises(Invalid, match=r"title the resource's column 'use\.time'"):
        read("value,time\n5,30", resources=["time"])
    assert read("value,time,use.time,amount\n5,7,30,2", resources=["time", "amount"]) == [
        Request([Option("accept", 5, {"time": 30, "amount": 2})], time=7)
    ]


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        (Limits(options=1), TooLarge, "row 3: .*limit of 1"),
        (Limits(samples=1), TooLarge, "limit of 1"),
        (Limits(name_characters=4), Invalid, "row 4, column 'request': has 6 characters"),
        (Limits(body_bytes=20), TooLarge, "line 1: .*limit of 20 bytes"),
    ],
)
def test_a_table_keeps_to_the_limits(limits, error, message):
    with pytest.raises(error, match=message):
        read(WIDE + "a,x,5,1,\na,y,5,1,\nlonger,x,5,1,", limits=limits)


def workbook(merge=None, corner=(1, 1), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row, cells in enumerate(rows, corner[0]):
            for column, cell in enumerate(cells, corner[1]):
                if cell is not None:
                    sheet.cell(row, column, cell)
        if merge:
            sheet.merge_cells(merge)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_a_workbook_keeps_its_numbers_dates_and_merged_cells():
    rows = [
        ["Request", "Option", "Value", "Time", date(2030, 3, 4), 101],
        ["007", 1, 1.234, datetime(2030, 1, 2, 9, 30), 1, None],
        [None, 2, "$1,200.50", None, None, 1e-7],
        [8, 1, 3, date(2030, 1, 3), 2, None],
    ]
    book = workbook(merge="B4:B5", corner=(3, 2), notes=[["Read me"]], data=rows)
    first_options = [Option("1", 1.234, {"2030-03-04": 1}), Option("2", 1200.5, {"101": 1e-7})]
    assert read_with_warnings(book, "xlsx", ["2030-03-04", "101"]) == (
        [
            Request(first_options, "007", time=datetime(2030, 1, 2, 9, 30, tzinfo=UTC).timestamp()),
            Request(
                [Option("1", 3, {"2030-03-04": 2})], "8", time=datetime(2030, 1, 3, tzinfo=UTC).timestamp()
            ),
        ],
        [],
    )


@pytest.mark.parametrize("cell", ["#N/A", "=1+1", True, date(2030, 1, 5)])
def test_a_workbook_cell_with_no_number_is_not_read_as_zero(cell):
    with pytest.raises(Invalid, match=r"row 5, column 'fri': .* is not a number"):
        read(workbook(corner=(3, 2), data=[["value", "fri"], [5, 1], [5, cell]]), "xlsx")


def test_of_several_sheets_with_a_table_the_option_picks_one():
    book = workbook(March=[["value", "fri"], [3, 1]], April=[["value", "fri"], [4, 1]])
    with pytest.raises(Invalid, match="`sheet` to 'March' or 'April'"):
        read(book, "xlsx")
    with pytest.raises(Invalid, match="no sheet is named 'May'"):
        read(book, "xlsx", sheet="May")
    assert read(book, "xlsx", sheet="april")[0].options[0].value == 4


def test_a_damaged_or_inflating_workbook_is_refused():
    book = workbook(data=[["value", "fri"], [3, 1]])
    with pytest.raises(Invalid, match="damaged"):
        read(book[:-100], "xlsx")
    with pytest.raises(TooLarge, match="after decompression"):
        read(book, "xlsx", limits=Limits(training_bytes=len(book)))
