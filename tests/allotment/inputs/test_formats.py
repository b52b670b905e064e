"""Pages of JSON, old workbooks and Parquet's types, and the same file by each way in."""

import json
import os
import pty
import subprocess
import sys
import zipfile
from datetime import timedelta
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from allotment import Client, backtest, convert
from allotment.cli import main
from tests.support.exports import NEW_YORK, ONE_SEAT, held_seconds, of_options, times, told

FILES = Path(__file__).parent / "files"
CALLS = [{"cost": 0.5, "paid": True, "usage": {"tokens": 7}}, {"cost": 2, "paid": False, "usage": None}]
BY_CALL = {"value": "cost + paid::INT", "use": {"tokens": "coalesce(usage.tokens, 1)"}}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"data": CALLS, "total": 2}, indent=1),
        json.dumps({"links": [{"to": "a"}], "result": {"rows": CALLS}}),
        "\n".join(json.dumps({"data": [call], "total_pages": 2}) for call in CALLS),
        "\n".join(json.dumps(call | {"messages": [{"role": "user"}]}) for call in CALLS),
    ],
)
def test_rows_are_found_under_any_key(saved, text):
    found = convert(saved(text), **BY_CALL)
    assert (of_options(found, "value"), of_options(found, "use")) == (
        [1.5, 2],
        [{"tokens": 7}, {"tokens": 1}],
    )
    assert not found.warnings


def test_a_doubt_about_the_rows_of_a_document_is_named(saved):
    page = saved(json.dumps({"today": CALLS, "before": CALLS[:1], "has_more": True}))
    with pytest.raises(ValueError, match="set the option `sheet` to 'today' or 'before'"):
        convert(page, **BY_CALL)
    found = convert(page, **BY_CALL, sheet="before")
    assert len(found) == 1
    assert "more pages" in told(found)
    with pytest.raises(ValueError, match=r"its columns are 'cost'.*--use"):
        convert(saved(json.dumps({"data": CALLS})), NEW_YORK)
    with pytest.raises(ValueError, match="row 2: the key 'cost' is given twice"):
        convert(saved('{"cost": 1}\n{"cost": 1, "cost": 2}\n'), **ONE_SEAT, value="cost")


def test_an_old_workbook_is_read_and_its_errors_are_not_taken_for_empty_cells():
    found = convert(FILES / "stays.xls", from_date="In", until_date="Out", value="Paid")
    assert of_options(found, "value") == [210.5, 1.234]
    assert of_options(found, "use")[1] == {"night:2030-03-05": 1}
    with pytest.raises(ValueError, match="row 3, column 'Fee': '#ERROR' is not a number"):
        convert(FILES / "stays.xls", use={"fee": "Fee"})


def test_a_web_page_that_is_named_as_a_workbook_is_told_apart(saved):
    with pytest.raises(ValueError, match="this is HTML or XML"):
        convert(saved("<html><table></table></html>", "report.xls"), **ONE_SEAT)


@pytest.mark.parametrize("kind", ["parquet", "polars", "pandas"])
def test_stored_types_lose_nothing(tmp_path, kind):
    columns = {
        "id": [2**60 + 1, 2**60 + 2],
        "user": [b"al", b"bo"],
        "rate": [0.1, 1.234],
        "took": [timedelta(seconds=1.5), timedelta(days=2)],
        "run": [{"gpus": 2, "wait": timedelta(minutes=1)}] * 2,
    }
    frame = pl.DataFrame(columns, schema_overrides={"rate": pl.Float32})
    frame.write_parquet(tmp_path / "jobs")
    given = {
        "parquet": tmp_path / "jobs",
        "polars": frame,
        "pandas": pd.DataFrame(columns).astype({"rate": "f4"}),
    }
    keywords = {
        "member": "user",
        "value": "rate",
        "use": {"user:*": "run.gpus"},
        "seconds": "took + run.wait",
    }
    for id in ("id", "id + 0", "coalesce(id, 0)"):
        found = convert(given[kind], **keywords, id=id)
        assert [each["id"] for each in found] == [str(2**60 + 1), str(2**60 + 2)]
    assert of_options(found, "value") == [0.1, 1.234]
    assert of_options(found, "use") == [{"user:al": 2}, {"user:bo": 2}]
    assert held_seconds(found) == [61.5, 172_860]
    assert len(convert(given[kind], **keywords, where=f"id = {2**60 + 1}")) == 1


def test_the_times_that_spark_writes_are_in_utc():
    found = convert(FILES / "int96.parquet", NEW_YORK, **ONE_SEAT, time="at", seconds="took + wait")
    assert (times(found), held_seconds(found)) == (["2030-03-14T13:05:00-04:00"], [91.5])


def test_a_file_is_read_alike_by_http_and_by_a_command(service, allocator, saved):
    table = saved("time,value,seats\n47556,1,250m\n47557,2,500m\n47558,4,1\n")
    with Client(service.url, trust_env=False) as client:
        client.create(allocator.name, NEW_YORK)
    url = f"/v1/allocators/{allocator.name}/train?file_timezone=UTC"
    report = service.http.post(url, content=table.read_bytes()).json()  # with no Content-Type
    here = convert(table, NEW_YORK, file_timezone="UTC")
    assert times(here)[0] == "2030-03-13T20:00:00-04:00"
    assert [f"{table}: {warning}" for warning in report["warnings"][:2]] == here.warnings


def test_the_commands_that_a_verdict_prints_keep_the_flags(saved, capsys):
    rows = (f"{k // 2},{1899734400000 + k // 2 * 3_600_000},{k % 7 + 1},1Gi" for k in range(200))
    log = saved("Cart,At,Paid,Size\n" + "\n".join(rows))
    flags = ["--order", "Cart", "--file-timezone", "UTC", "--time-unit", "milliseconds"]
    reading = [str(log), "--time", "At", "--value", "Paid", "--use", "disk=Size", *flags]
    assert (
        main(["backtest", *reading, "--max", "disk=20Gi", "--split", "1899914400000", "--only", "paced"]) == 0
    )
    printed = capsys.readouterr().out
    assert f"disk={20 * 2**30}" in printed
    assert printed.count(" ".join(flags)) == 2
    assert "50 samples" in printed


def test_orders_train_and_decide_by_a_command(service, allocator, saved, capsys):
    rows = (f"{k % 20},2030-03-{k % 20 + 1:02} 23:00,2030-04-01,van,2,{k + 1}" for k in range(40))
    log = saved("Cart,At,In,Kind,Units,Paid\n" + "\n".join(rows))
    where = [allocator.name, "--url", service.url]
    flags = f"{log} --order Cart --time At --file-timezone UTC --value Paid --split 2030-03-20".split()
    flags += ["--from-date", "In", "--until-date", "In + 1", "--member", "Kind", "--quantity", "Units"]
    assert main(["create", *where, "--max", "day:*=9", "--resets", "day:*=never", "--clock", "requests"]) == 0
    assert main(["train", *where, *flags]) == 0
    assert "19 samples" in capsys.readouterr().out
    assert main(["decide", *where, *flags, "--json"]) == 0
    decision = json.loads(capsys.readouterr().out)
    assert (decision["id"], decision["value"], decision["use"]) == ("19", 60, {"day:van:2030-04-01": 4})


def test_a_split_is_on_the_scale_of_the_times(saved):
    log = saved("At,Paid\n" + "".join(f"{1000 * k},{k % 7 + 1}\n" for k in range(100)))
    found = backtest(
        {"resources": {"seats": 9}}, log, **ONE_SEAT, time="At", value="Paid", split=47_000, only=[]
    )
    assert found["samples"] == 47


def test_converting_shows_its_progress_on_a_terminal(saved, tmp_path):
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "allotment",
        "convert",
        saved("Kind\n" + "é\n"),
        "--use",
        "a:*=1",
        "--member",
        "Kind",
    ]
    with (tmp_path / "out").open("wb") as out:
        subprocess.run(command, stdout=out, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"Converting" in os.read(ours, 2**16)
    assert (
        tmp_path / "out"
    ).read_bytes() == b'{"options":[{"id":"accept","value":1.0,"use":{"a:\\u00e9":1.0}}]}\n'
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n,,\n", "\n\n"])
def test_a_long_file_is_cut_alike_with_quotes_and_without(tmp_path, end):
    rows = [["value", "seats", "request"], *([f" {k}.5", "1 " * (k % 2), f"é{k}"] for k in range(2100))]
    (tmp_path / "plain").write_bytes(end.join(map(",".join, rows)).encode())
    (tmp_path / "quoted").write_bytes("\n".join('"{}"'.format('","'.join(row)) for row in rows).encode())
    for keywords in ({}, {"value": "value"}):
        plain, quoted = (convert(tmp_path / name, NEW_YORK, **keywords) for name in ("plain", "quoted"))
        assert plain == quoted
        assert plain[-1] == {
            "id": "é2099",
            "options": [{"id": "accept", "value": 2099.5, "use": {"seats": 1}}],
        }


def test_a_long_row_is_not_hidden_by_a_short_one(saved):
    with pytest.raises(ValueError, match="row 22: has 3 cells"):
        convert(saved("a,b\n" + "1,2\n" * 20 + "1,2,3\n4\n"), use={"x": "b"})


def test_an_open_document_is_a_workbook_too(tmp_path):
    cells = (
        'office:value-type="string" office:string-value="Paid"',
        'office:value-type="float" office:value="2.5"',
    )
    rows = "".join(f"<table:table-row><table:table-cell {cell}/></table:table-row>" for cell in cells)
    with zipfile.ZipFile(tmp_path / "book", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml", f'<office:body><table:table table:name="A">{rows}</table:table></office:body>'
        )
    assert of_options(convert(tmp_path / "book", **ONE_SEAT, value="Paid"), "value") == [2.5]
