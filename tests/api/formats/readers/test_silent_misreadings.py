"""Files that could pass for something else are read as meant, or refused, or warned of."""

import io
import zipfile

import openpyxl
import pytest

from api.formats.parsing import parse_json
from service.core.errors import Invalid
from service.core.request import Option, Outcome
from tests.support.reading import read, read_with_warnings, reading_of
from tests.support.times import seconds

NIGHTS = ("fri", "sat")


def workbook(rows, change=lambda sheet: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def times(*cells):
    samples, warnings = read_with_warnings("time,value,fri\n" + "".join(f'"{cell}",1,1\n' for cell in cells))
    return [sample.time for sample in samples], " ".join(warnings)


@pytest.mark.parametrize("label", ["March Total", "Total for Q1", "Subtotal week 3", "Summe März"])
def test_a_subtotal_is_refused_with_its_row_and_a_namesake_is_not(label):
    with pytest.raises(Invalid, match=rf"row 4: '{label}' looks like a row of totals"):
        read(f"request,value,fri\nb1,100,1\nb2,200,1\n{label},300,2\nb3,5,1\n")
    samples, (warning,) = read_with_warnings(f"request,value,fri\nb1,100,1\n{label},70,1\n")
    assert len(samples) == 2
    assert warning.startswith("row 3: a label with the word total")


def test_a_value_that_is_merged_downwards_counts_once():
    def merged(sheet):
        sheet.merge_cells("A2:A3")

    rows = [["value", "resource", "amount", "request"], [300, "fri", 1, "b1"], [None, "sat", 1, "b1"]]
    (one,) = read(workbook(rows, merged), "xlsx", NIGHTS)
    assert one.options == [Option("accept", 300, {"fri": 1, "sat": 1})]
    with pytest.raises(Invalid, match="row 3, column 'value': is merged"):
        read(workbook([row[:3] for row in rows], merged), "xlsx", NIGHTS)


@pytest.mark.parametrize("other", ["[$¥-411]#,##0", '#,##0.00\\ "€"', "[$CHF] 0"])
def test_two_currencies_that_only_the_cells_formats_show_are_refused(other):
    def formatted(place):
        def change(sheet):
            sheet["A2"].number_format, sheet[place].number_format = '"$"#,##0.00', other

        return workbook([["value", "fri", "fee"], [100, 1, 3], [15000, 1, 3]], change)

    with pytest.raises(Invalid, match=r"row 3, column 'value': '15000' is in .*, not in \$"):
        read(formatted("A3"), "xlsx")
    assert len(read(formatted("C3"), "xlsx")) == 2


@pytest.mark.parametrize(
    ("cells", "hours", "told"),
    [
        (["22:00", "23:30", "00:30", "02:00"], [22, 23.5, 24.5, 26], "past midnight"),
        (["02:00", "00:30", "23:30", "22:00"], [2, 0.5, -0.5, -2], "past midnight"),
        (["18:00", "09:00", "12:00"], [18, 9, 12], "all of one day"),
        (["0930", "1000", "1030"], [9.5, 10, 10.5], "as times of day"),
        (["233000", "003000"], [23.5, 24.5], "past midnight"),
    ],
)
def test_times_of_day_are_read_as_meant_and_the_doubt_is_named(cells, hours, told):
    found, warnings = times(*cells)
    assert found == [hour * 3600 for hour in hours]
    assert told in warnings


def test_times_that_leave_no_doubt_get_no_warning():
    assert times("08:00", "21:00") == ([8 * 3600, 21 * 3600], "")
    assert times(100, 200, 3000) == ([100, 200, 3000], "")
    assert "if 959 means 9:59" in times(959, 1000)[1]


@pytest.mark.parametrize(
    "cell", ["14/Mar/2030:17:05:00 +0000", "[14/Mar/2030:18:05:00 +0100]", "Mar 14, 2030 @ 17:05:00.000"]
)
def test_the_timestamps_of_logs_are_read(cell):
    assert times(cell) == ([seconds("2030-03-14T17:05Z")], "")


def test_a_date_beside_a_time_of_day_is_joined_to_it_or_named():
    rows = "time,value,fri\n14.03.2030,18:00,1,1\n15.03.2030,0900,1,1\n"
    wanted = [seconds("2030-03-14T18:00Z"), seconds("2030-03-15T09:00Z")]
    assert [sample.time for sample in read("Date," + rows)] == wanted
    assert "column 'Booking day' has them" in " ".join(
        read_with_warnings("Booking day," + rows.replace("0900", "19:00"))[1]
    )


def test_id_is_the_request_and_another_likely_id_is_named():
    rows = ",value,resource,amount\nb1,300,fri,1\nb1,300,sat,1\n"
    assert [sample.id for sample in read("ID" + rows, resources=NIGHTS)] == ["b1"]
    for title in ("booking_id", "Order No.", "bookingId"):
        with pytest.raises(Invalid, match=f"'{title}' may be the request's id"):
            reading_of(title + rows, resources=NIGHTS).check_header()
    assert "may be the request's id" in read_with_warnings("booking_id,value,fri\nb1,3,1\n")[1][0]
    assert read("id,value\n1,2\n", resources=["id"])[0].options[0].use == {"id": 1}


def test_a_repeated_key_is_refused_and_a_missing_value_is_warned_of():
    with pytest.raises(Invalid, match="'fri' is given twice"):
        parse_json(b'{"resources": {"fri": 25, "fri": 30}}')
    good = '{"time": "2030-01-01T10:00:00", "options": [{"id": "a:b", "value": 1, "use": {"fri": 1}}]}\n'
    with pytest.raises(Invalid, match="line 2: the key 'fri' is given twice"):
        read(good + good.replace('"fri": 1', '"fri": 1, "fri": 2'), "ndjson")
    warnings = read_with_warnings(good + good.replace('"value": 1, ', ""), "ndjson")[1]
    assert warnings == ["from line 2: options with no value were read as worth 0"]


def test_a_quoted_line_break_with_commas_after_it_is_one_cell():
    assert len(read('value,fri,notes\n100,1,"Late arrival\nsecond floor, quiet, twin"\n')) == 1
    with pytest.raises(Invalid, match="a quote is opened"):
        read('value,fri,notes\n100,1,"Late arrival\n90,1,quiet"\n')


@pytest.mark.parametrize("title", ["status", "start", "salutation"])
def test_an_ordinary_word_is_no_typo_for_a_resource(title):
    reading = reading_of(f"value,fri,{title}\n100,1,ok\n", resources=NIGHTS)
    reading.check_header()
    list(reading)
    assert reading.warnings == [f"these columns were ignored, as no resource has their name: '{title}'"]


def test_a_date_finds_its_resource_however_it_is_spelled():
    dates = ["2030-03-04", "2030-04-03", "2030-03-14"]
    assert read("value,3/4/2030,3/14/2030\n9,1,2\n", resources=dates)[0].options[0].use == {
        dates[0]: 1,
        dates[2]: 2,
    }
    assert read("value,resource,amount\n9,14-Mar-30,2\n", resources=dates)[0].options[0].use == {dates[2]: 2}
    with pytest.raises(Invalid, match="date_order"):
        read("value,3/4/2030\n9,1\n", resources=dates)
    assert read("value,3/4/2030\n9,1\n", resources=dates, date_order="dmy")[0].options[0].use == {dates[1]: 1}


def test_zip_files_and_workbooks_with_backslashes_are_read():
    table = "value,fri\n9,1\n"
    with zipfile.ZipFile(io.BytesIO(workbook([["value", "fri"], [9, 1]]))) as book:
        backslashed = zipped({name.replace("/", "\\"): book.read(name) for name in book.namelist()})
    assert read(backslashed, "xlsx") == read(zipped({"a.csv": table, "__MACOSX/._a.csv": ""})) == read(table)
    with pytest.raises(Invalid, match=r"holds 2 files \('a.csv', 'b.csv'\)"):
        read(zipped({"a.csv": table, "b.csv": table}))


def test_tables_state_outcomes_and_estimates():
    wide = "value,fri,sat,outcome.value,outcome.share,outcome.use.sat,outcome.seconds,expected.share\n"
    rows = ["9,1,2,,,,,", "9,1,2,0,0,,60,", "9,1,2,,,0.5,4,", "9,1,2,,,,,50%"]
    kept, cancelled, cheaper, estimated = (
        each.options[0] for each in read(wide + "\n".join(rows), resources=NIGHTS)
    )
    assert not kept.outcome
    assert cancelled.outcome == Outcome(0, {}, 60)
    assert cheaper.outcome == Outcome(None, {"fri": 1, "sat": 0.5}, 4)
    assert estimated.expected == Outcome(None, {"fri": 0.5, "sat": 1}, None)
    long = "request,value,resource,amount,outcome.amount,outcome.seconds\nb,9,fri,1,,4\nb,9,sat,2,0.5,4\n"
    assert read(long, resources=NIGHTS)[0].options[0].outcome == cheaper.outcome
    with pytest.raises(Invalid, match=r"after 'outcome\.' comes value"):
        read("value,fri,outcome.secs\n1,1,1\n")
