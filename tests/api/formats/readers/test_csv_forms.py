import codecs
import gzip
from datetime import UTC, datetime

import pytest

from api.formats.readers import charset_of_media_type
from service.core.errors import Invalid
from service.core.request import Option, Request
from tests.support.reading import read, read_with_warnings

WIDE = "request,option,value,fri,café\n007,room,1310.5,1,0.25\n007,suite,2400,2,\n7,room,-95,,1\n"
LONG = (
    "request,option,value,resource,amount\n007,room,1310.5,fri,1\n007,room,1310.5,café,0.25\n"
    "007,suite,2400,fri,2\n7,room,-95,café,1\n"
)
SAMPLES = [
    Request([Option("room", 1310.5, {"fri": 1, "café": 0.25}), Option("suite", 2400, {"fri": 2})], "007"),
    Request([Option("room", -95, {"café": 1})], "7"),
]


def with_header(text, change):
    header, body = text.split("\n", 1)
    return f"{change(header)}\n{body}"


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.replace("2400", "€2400").encode("cp1252"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "semicolons and decimal commas": european,
    "sep line": lambda text: "sep=~\r\n" + text.replace(",", "~"),
    "thousands and dollars": lambda text: text.replace("1310.5", '"$1,310.50"').replace("2400", '"$2,400"'),
    "thousands and euros": lambda text: european(text).replace("1310,5", "1.310,50 €"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "doubled CR": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "upper case": lambda text: with_header(text, str.upper),
    "padded header": lambda text: with_header(text, lambda header: header.replace(",", "\u00a0 , ")),
    "padded cells": lambda text: text.replace(",", " , "),
    "all quoted": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "title": lambda text: 'Bookings; "Q1", by value\nYear,2030\n\n' + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,\n \n"),
    "a delimiter after each row": lambda text: text.replace("\n", ",\n"),
    "a delimiter after each row of data": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "all at once": lambda text: (
        ("sep=;\rReport\r\r" + european(text.title()).replace("\n", "\r"))
        .replace("Room", "room")
        .replace("Suite", "suite")
        .encode("utf-16")
    ),
}


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_a_table_gives_the_same_samples(form, text):
    assert read(FORMS[form](text)) == SAMPLES


@pytest.mark.parametrize("text", [WIDE, LONG])
def test_a_clean_file_has_no_warnings(text):
    assert read_with_warnings(text)[1] == []


def test_a_guessed_code_page_is_named_and_another_can_be_stated():
    text = "option,value,fri\nčaj,1,1\n".encode("cp1250")
    assert "Windows-1252" in read_with_warnings(text)[1][0]
    charset = charset_of_media_type('text/csv; Charset="Windows-1250"')
    assert read_with_warnings(text, encoding=charset) == ([Request([Option("čaj", 1, {"fri": 1})])], [])


def test_a_stray_byte_does_not_turn_utf8_into_another_encoding():
    with pytest.raises(Invalid, match=r"line 5: the text is not utf-8.*`encoding`"):
        read(WIDE.encode() + b"8,r\xf6\xf6m,1,1,1\n")


def values(*cells, delimiter=";", **options):
    rows = [f"value{delimiter}fri", *(f'"{cell}"{delimiter}1' for cell in cells)]
    return [sample.options[0].value for sample in read("\n".join(rows), **options)]


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1\u202f234", 1234),
        ("CHF 1\u2019234.50", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("₹12,34,567", 1234567),
        ("0,125", 0.125),
        ("1234,567", 1234.567),
        ("($12.50)", -12.5),
        ("-£12", -12),
        ("R$ -12", -12),
        ("\u221212", -12),
        ("12.5-", -12.5),
        ("12,- €", 12),
        ("$ -", 0),
        ("+.5", 0.5),
        ("1,5E+03", 1500),
        ("1e-3", 0.001),
    ],
)
def test_a_number_with_one_reading_needs_no_option(cell, number):
    assert values(cell) == [number]


@pytest.mark.parametrize(
    "cell", ["NaN", "inf", "1e999", "n/a", "1_000", "5k", "1,2,3", "12 34", "1$5", "(5", "5²", "5%", "TRUE"]
)
def test_what_is_not_a_number_is_refused_at_its_row_and_column(cell):
    with pytest.raises(Invalid, match=r"^row 3, column 'value': "):
        values("1", cell)


def test_an_ambiguous_number_is_settled_by_a_cell_far_below_it():
    assert values("1,234", *["7"] * 5000, "2.5")[0] == 1234
    assert values("1,234", *["7"] * 5000, "2,5")[0] == 1.234


@pytest.mark.parametrize(("cell", "delimiter"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_a_number_that_nothing_settles_is_refused_until_the_option_does(cell, delimiter):
    with pytest.raises(Invalid, match=r"row 2, column 'value'.*could be.*`decimal`"):
        values(cell, "7", delimiter=delimiter)
    readings = [values(cell, delimiter=delimiter, decimal=mark)[0] for mark in ("point", "comma")]
    assert readings == ([1234, 1.234] if "," in cell else [1.234, 1234])


@pytest.mark.parametrize("text", ["value,fri\n1.234,1", "value;fri\n1,234;0,5"])
def test_a_mark_taken_from_outside_the_column_is_named_in_a_warning(text):
    samples, [warning] = read_with_warnings(text)
    assert samples[0].options[0].value == 1.234
    assert "were read with a decimal" in warning


@pytest.mark.parametrize("cells", [("1.5", "2,5"), ("$1", "€2")])
def test_a_column_keeps_to_one_decimal_mark_and_one_currency(cells):
    with pytest.raises(Invalid, match="row 3, column 'value'"):
        values(*cells)


def times(*cells, **options):
    rows = ["value,fri,time", *(f'1,1,"{cell}"' for cell in cells)]
    return [sample.time for sample in read("\n".join(rows), **options)]


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "cell",
    [
        "2030-03-14T17:05:00Z",
        "2030-03-14t17:05:00z",
        "2030-03-14 17:05",
        "2030-03-14 18:05:00.000+01:00",
        "2030-03-14 17:05:00 UTC",
        "2030-03-14 12:05:00 -0500",
        "2030-03-14 5:05 PM",
        "2030-03-14 06:05:00.0000000 PM +01:00",
        "2030/3/14 17:05",
        "20300314T170500Z",
        "20300314170500",
        "14/03/2030 17:05",
        "3/14/2030 5:05:00\u202fPM",
        "3/14/30, 5:05 p.m.",
        "14.03.2030 17:05:00",
        "14-Mar-30 17:05",
        "March 14th, 2030 at 1:05pm EDT",
        "Thu, 14 Mar 2030 17:05:00 GMT",
        "Thu Mar 14 17:05:00 2030",
        "Thu Mar 14 2030 18:05:00 GMT+0100 (Central European Time)",
        "1899738300",
    ],
)
def test_the_usual_spellings_of_a_timestamp_agree(cell):
    assert times(cell) == [utc(2030, 3, 14, 17, 5)]


def test_times_of_day_and_plain_numbers_keep_their_spacing():
    assert times("12:00 AM", "9:30", "12 pm") == [0, 9.5 * 3600, 12 * 3600]
    assert times("20300131", "20300199") == [20300131, 20300199]
    assert times("20300131", "20300201") == [utc(2030, 1, 31), utc(2030, 2, 1)]


def test_an_ambiguous_date_is_settled_by_the_column_or_the_option_or_refused():
    assert times("03/04/2030", "13/04/2030")[0] == utc(2030, 4, 3)
    assert times("03/04/2030", "04/13/2030")[0] == utc(2030, 3, 4)
    assert times("03/04/2030", date_order="mdy") == [utc(2030, 3, 4)]
    with pytest.raises(Invalid, match=r"row 2, column 'time'.*2030-03-04 or 2030-04-03.*`date_order`"):
        times("03/04/2030", "05/04/2030")


def test_a_short_year_that_may_come_first_is_not_taken_for_a_day():
    with pytest.raises(Invalid, match="dmy or ymd"):
        times("30-03-04", "30-03-25")
    assert times("30-03-04", date_order="ymd") == [utc(2030, 3, 4)]


@pytest.mark.parametrize(
    "cell", ["04/13/2030", "31/02/2030", "soon", "17:05", "47000", "13/04/2030 25:00", "13/04/2030 9:00 XYZ"]
)
def test_a_time_that_does_not_suit_its_column_is_refused(cell):
    with pytest.raises(Invalid, match=r"^row 3, column 'time': "):
        times("13/04/2030", cell)
