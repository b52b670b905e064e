"""Times, lengths of time and amounts with units are types of whole columns."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from allotment import convert
from tests.support.exports import NEW_YORK, ONE_SEAT, column, held_seconds, of_options, times, told
from tests.support.reading import read

DAY = 86_400
STAY = "In,Out,Made,Rate\n2030-03-04,2030-03-07,2030-03-01 12:00,10\n"
NOON = "2030-03-14T12:00:00-04:00"


@pytest.mark.parametrize(
    ("expression", "seconds"),
    [
        ("Out - In", 3 * DAY),
        ("CASE WHEN Out - In > 2 THEN Out - In END", 3 * DAY),
        ("(Out - In) * 86400", 3 * DAY),
        ("(Out - In) * INTERVAL 1 DAY", 3 * DAY),
        ("Out - Made", 5.5 * DAY),
        ("CASE WHEN Out - In > 2 THEN Rate END", 10),
    ],
)
def test_a_difference_of_dates_lasts_as_long_as_its_days(saved, expression, seconds):
    assert held_seconds(convert(saved(STAY), **ONE_SEAT, seconds=expression)) == [seconds]


@pytest.mark.parametrize(
    ("keywords", "cure"),
    [
        ({"value": "Rate * (Out - Made)"}, "days or seconds; write date_diff"),
        ({"value": "Rate / (Out - Made)"}, "write date_diff"),
        ({"seconds": "Out - In + 1"}, "epoch"),
        ({"seconds": "date_diff('day', \"In\", Out)"}, "counts in 'day', not in seconds"),
    ],
)
def test_a_length_of_time_whose_unit_is_in_doubt_is_refused(saved, keywords, cure):
    with pytest.raises(ValueError, match=cure):
        convert(saved(STAY), **ONE_SEAT, **keywords)


@pytest.mark.parametrize(
    ("expression", "value", "is_noted"),
    [
        ("Rate * (Out - In)", 30, False),
        ("date_diff('day', Made, Out)", 6, False),
        ("date_part('day', Out - Made)", 5, False),
        ("(Out - Made) / 86400", 5.5, False),
        ("epoch(Out - Made)", 5.5 * DAY, False),
        ("Made - (Made - INTERVAL 2 HOUR)", 7200, True),
    ],
)
def test_a_length_of_time_as_a_number_has_the_unit_that_was_said(saved, expression, value, is_noted):
    found = convert(saved(STAY), **ONE_SEAT, value=expression)
    assert of_options(found, "value") == [value]
    assert ("counted in seconds" in told(found)) == is_noted


@pytest.mark.parametrize(("start", "end"), [("03-09 12:00", "03-11 12:00"), ("03-09", "03-11")])
def test_the_hour_that_the_clocks_skip_is_not_counted(saved, start, end):
    jobs = saved(f"Start,End\n2030-{start},2030-{end}\n")
    assert held_seconds(convert(jobs, NEW_YORK, **ONE_SEAT, seconds="End - Start")) == [47 * 3600]


@pytest.mark.parametrize(
    ("cell", "unit"),
    [
        ("1899734400", None),
        ("1899734400000", "milliseconds"),
        ("1899734400000000", "microseconds"),
        ("1899734400000000000", "nanoseconds"),
        ("47556.5", "serial days"),
        ("47556,5", "serial days"),
        ("2030-03-14 16:00:00.000 +0000 UTC", None),
        ("2030-03-14 17:00:00 +0100 CET m=+0.004", None),
        ("2030-03-14T17:00+01:00[Europe/Paris]", None),
        ("2030-03-14 09:00:00 America/Los_Angeles", None),
        ("3/14/2030 12:00 PM", None),
    ],
)
def test_one_moment_is_the_same_however_it_is_written(saved, cell, unit):
    found = convert(saved(column("At", cell)), NEW_YORK, **ONE_SEAT, time="At", value=1)
    assert times(found) == [NOON]
    assert unit in told(found) if unit else not found.warnings
    (sample,) = read(f'time,value,fri\n"{cell}",1,1\n', file_timezone="America/New_York")
    assert sample.time == datetime.fromisoformat(NOON).timestamp()


def test_numbers_that_count_from_a_start_of_their_own_stay_as_they_are(saved):
    for cells in ([0, 47_556, 900_000], [36_000, 57_600]):
        assert times(convert(saved(column("At", *cells)), **ONE_SEAT, time="At")) == cells
    assert times(convert(saved(column("At", 47_556)), **ONE_SEAT, time="At", time_unit="seconds")) == [47_556]
    assert times(convert(saved(column("At", 1500)), **ONE_SEAT, time="At", time_unit="milliseconds")) == [1.5]


def test_two_units_in_one_column_of_times_are_refused(saved):
    with pytest.raises(ValueError, match=r"row 4, column 'At'.*`time_unit`"):
        convert(saved(column("At", 1899734400, 1899734401, 1899734402000)), **ONE_SEAT, time="At")


def test_a_log_in_milliseconds_has_its_lengths_of_time_in_them_too(saved):
    log = saved("at,end,took,took_ms\n1899734400000,1899734402500,2500,2500\n")
    for expression in ("end - at", "(end - at) / 1000", "took_ms", "took / 1000"):
        assert held_seconds(convert(log, **ONE_SEAT, time="at", seconds=expression)) == [2.5]
    assert """--seconds '"took" / 1000'""" in told(convert(log, **ONE_SEAT, time="at", seconds="took"))


def test_serial_days_are_read_by_the_clock_on_the_wall(saved):
    jobs = saved("Start,End\n47551.5,47553.500011574\n")  # the clocks go forward in between
    assert held_seconds(convert(jobs, NEW_YORK, **ONE_SEAT, seconds="End - Start")) == [47 * 3600 + 1]


@pytest.mark.parametrize(
    ("never", "later"),
    [("0", "1899734460000"), ("-", "2030-03-14 16:01"), ("0001-01-01T00:00:00Z", "2030-03-14T16:01:00Z")],
)
def test_what_stands_for_no_time_cancels_nothing(saved, never, later):
    log = saved(f"At,Gone\n1899734400,{never}\n1899734400,{later}\n")
    assert held_seconds(convert(log, **ONE_SEAT, time="At", cancelled="Gone")) == [None, 60]


def test_minutes_among_seconds_are_not_taken_for_thousandths(saved):
    with pytest.raises(ValueError, match="row 4, column 'Took': '5m' is not a number"):
        convert(saved(column("Took", 30, 45, "5m")), **ONE_SEAT, seconds="Took")


def test_serial_days_are_dates(saved):
    stays = saved("In,Nights\n47556,1\n")
    found = convert(stays, from_date="In", until_date="In + Nights")
    assert of_options(found, "use") == [{"night:2030-03-14": 1}]


@pytest.mark.parametrize(
    ("title", "cell", "keywords"),
    [
        ("Made (UTC)", "2030-03-14 16:00", {}),
        ("made_utc", "2030-03-14 16:00", {"file_timezone": "Asia/Tokyo"}),
        ("Made (GMT+2)", "2030-03-14 18:00", {}),
        ("Made (Europe/Berlin)", "2030-03-14 17:00", {}),
        ("Made (UTC)", "2030-03-14 16:00", {"time": "\"Made (UTC)\"::TIMESTAMP AT TIME ZONE 'UTC'"}),
        ("Made", "2030-03-14 17:00", {"file_timezone": "Europe/Berlin"}),
        ("Made", "2030-03-14 16:00Z", {"file_timezone": "Europe/Berlin"}),
        ("Made", "14|03|2030 17", {"file_timezone": "CET", "time": "strptime(Made, '%d|%m|%Y %H')"}),
        ("Made", "1899734400000", {"time": "epoch_ms(Made)"}),
        ("Made", "1899734400000", {"time": "epoch_ms(Made) AT TIME ZONE 'UTC'"}),
        ("Made", "1899734400", {"time": "to_timestamp(Made)", "file_timezone": "Asia/Tokyo"}),
    ],
)
def test_a_time_is_in_the_zone_of_its_cell_its_title_or_its_file(saved, title, cell, keywords):
    found = convert(saved(column(title, cell)), NEW_YORK, **ONE_SEAT, **{"time": title} | keywords)
    assert times(found) == [NOON]


def test_a_zone_that_is_only_hinted_at_is_named(saved):
    for text in ("At (PST),n\n2030-03-14 09:00,1\n", "At (x),Time zone\n2030-03-14 09:00,PDT\n"):
        assert "--file-timezone" in told(convert(saved(text), **ONE_SEAT, time=text.partition(",")[0]))
    with pytest.raises(ValueError, match="'Mars' is not a time zone"):
        convert(saved(STAY), **ONE_SEAT, file_timezone="Mars")


@pytest.mark.parametrize("clock", ["", "T00:00:00Z"])
def test_a_date_is_the_same_in_every_zone(saved, clock):
    spec = {"resources": {"night:*": 5}, "timezone": "America/New_York"}
    stays = saved(column("In", f"2030-03-14{clock}"))
    found = convert(stays, spec, from_date="In", until_date="In + 1", file_timezone="Asia/Tokyo")
    assert of_options(found, "use") == [{"night:2030-03-14": 1}]


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["01:07:45", "00:00:09"], [4065, 9]),
        (["2-00:00:00", "30:00:00", "25:24.5", "10:00", "UNLIMITED"], [2 * DAY, 108_000, 1524.5, 600, None]),
        (["1 day, 2:00:00", "0 days 00:01:30", "1.00:00:01"], [93_600, 90, DAY + 1]),
        (["1h30m", "250ms", "PT1M30S", "3 nights", "1.5 h", "0"], [5400, 0.25, 90, 3 * DAY, 5400, 0]),
        (["5m", "90m"], [300, 5400]),
    ],
)
@pytest.mark.parametrize("expression", ["Took", "Took * n"])
def test_lengths_of_time_are_read_as_schedulers_write_them(saved, cells, seconds, expression):
    assert held_seconds(convert(saved(column("Took", *cells)), **ONE_SEAT, seconds=expression)) == seconds


def test_hours_and_minutes_are_not_guessed_from_minutes_and_seconds(saved):
    jobs = saved(column("Took", "01:30"))
    with pytest.raises(ValueError, match=r"row 2, column 'Took': '01:30' could be hours and minutes"):
        convert(jobs, **ONE_SEAT, seconds="Took")
    assert held_seconds(convert(jobs, **ONE_SEAT, seconds="Took || ':00'")) == [5400]


def test_a_time_of_day_still_joins_its_date(saved):
    shifts = saved("Date,From,To\n14.03.2030,12:00,13:30\n")
    found = convert(shifts, NEW_YORK, **ONE_SEAT, time="Date + From", seconds="To - From")
    assert (times(found), held_seconds(found)) == ([NOON], [5400])


def test_amounts_are_read_with_their_units(saved):
    pods = saved("CPU,Memory\n250m,2Gi\n2,512Mi\n1500m,1.5G\n")
    found = convert(pods, use={"cpu": "CPU", "gib": "Memory / 2^30"}, value="greatest(CPU, 1)")
    assert [each["cpu"] for each in of_options(found, "use")] == [0.25, 2, 1.5]
    assert [each["gib"] for each in of_options(found, "use")] == [2, 0.5, pytest.approx(1.5e9 / 2**30)]
    assert of_options(found, "value") == [1, 2, 1.5]
    assert all(words in told(found) for words in ("'250m' were read as 0.25", "for powers of 1,024"))
    by_hand = "CASE WHEN CPU LIKE '%m' THEN rtrim(CPU, 'm')::INT / 1000 ELSE CPU::INT END"
    found = convert(pods, use={"cpu": by_hand}, where="CPU <> '1500m'")
    assert of_options(found, "use") == [{"cpu": 0.25}, {"cpu": 2}]


@pytest.mark.parametrize("where", ["Memory > '1Gi'", "Limit BETWEEN '9:00:00' AND '3-00:00:00'"])
def test_a_bound_is_compared_by_its_size_and_not_by_its_letters(saved, where):
    jobs = saved("Name,Memory,Limit\nsmall,512Mi,2:00:00\nlarge,10Gi,1-00:00:00\n")
    assert [each["id"] for each in convert(jobs, **ONE_SEAT, id="Name", where=where)] == ["large"]


def test_a_plain_table_has_the_same_units():
    (sample,) = read("value,fri,outcome.seconds\n1,2Ki,1-00:00:00\n")
    assert (sample.options[0].use, sample.options[0].outcome.seconds) == ({"fri": 2048}, DAY)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f%z",
        "%d.%m.%Y %H:%M:%S,%f %z",
        "%b %d, %Y %I:%M:%S.%f %p %z",
        "%d/%b/%Y:%H:%M:%S.%f %z",
        "%Y-%m-%d %H:%M:%S.%f America/Adak",
        "%m/%d/%Y %I:%M:%S.%f%p",
    ],
)
def test_a_whole_column_of_times_is_read_to_the_microsecond_through_clock_changes(saved, form):
    draw, zone = random.Random(1), ZoneInfo("America/Adak")
    start = datetime(2030, 3, 9, tzinfo=UTC)
    moments = sorted((start + timedelta(draw.uniform(0, 5))).astimezone(zone) for _ in range(300))
    cells = [f"{each:{form}}".replace(" 0", " ", "%I" in form and "%b" not in form) for each in moments]
    spec = {"resources": {"seats": 1}, "timezone": zone.key}
    found = convert(saved(column("At", *cells)), spec, **ONE_SEAT, time="At")
    assert times(found) == [each.isoformat() for each in moments]


@pytest.mark.parametrize("cell", ["2030-03-14 25:00", "2030-03-14 12:61", "3/14/2030 13:00 PM", "soon"])
def test_an_impossible_clock_is_refused_among_others(saved, cell):
    with pytest.raises(ValueError, match=f"row 3, column 'At': '{cell}' is not a timestamp"):
        convert(saved(column("At", "2030-03-14 12:00", cell)), **ONE_SEAT, time="At")


@pytest.mark.parametrize(
    "cells",
    [
        ["1,234.50", "9,876.25", "(12.00)", "(99.10)", "7-", "1e3", "2e3", "-", "0.125"],
        ["1.234,50 €", "8.765,00 €", "12,- €", "3,125 €", "-4,5 €"],
        ["Fr. 1'234.50", "Fr. 2'000.00", "\u22125", "\u22126"],
    ],
)
def test_a_whole_column_of_numbers_is_what_its_cells_are_one_by_one(saved, cells):
    one_by_one = read("value,fri\n" + "".join(f'"{cell}",1\n' for cell in cells))
    found = convert(saved(column("Paid", *cells)), **ONE_SEAT, value="Paid")
    assert of_options(found, "value") == [each.options[0].value for each in one_by_one]


@pytest.mark.parametrize("cell", ["0,125", "2,5", "€5", "5%"])
def test_a_number_does_not_pass_for_looking_like_the_others(saved, cell):
    with pytest.raises(ValueError, match="row 4, column 'Paid'"):
        convert(saved(column("Paid", "$1.5", "1,234", cell)), **ONE_SEAT, value="Paid")
