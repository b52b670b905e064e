import io
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openpyxl
import pytest

from tests.support.allocators import option, request
from tests.support.service import Service, clean_environment
from tests.support.traffic import bids, feed

ROWS = [["request", "value", "fri", "sat"], ["a", 300.5, 1, 1], ["b", 120, 1, 0], ["c", 90, 0, 1]]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
SEAT = json.dumps(request(option(seats=1)))


def saved(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def test_two_tables_become_a_policy_and_decisions(run, allocator):
    name = allocator.name
    rooms = saved("rooms.csv", "Rooms\nResource;Max;Remarks\nfri;1.200,5;\nsat;99;busy\n")
    created = run("create", name, "--horizon", "30", "--resources", rooms, "--max", "sat=1")
    assert "'Remarks' was ignored" in created.err
    assert allocator.status()["resources"] == {"fri": {"max": 1200.5}, "sat": {"max": 1}}
    assert "policy 1, by resolve on 3 samples" in run("train", name, saved("past.csv", CSV)).out
    today = saved("today.csv", "request,value,fri,sat\nx,900,1,1\ny,900,1,1\n")
    assert "nothing was charged" in run("decide", name, "--dry-run", today).err
    assert allocator.ledger()["requests"] == 0
    assert [line.split() for line in run("decide", name, today).out.splitlines()[1:]] == [
        ["x", "accept", "chosen", "900"],
        ["y", "-", "exhausted", "-", "short", "of", "sat"],
    ]
    assert "2 replayed" in run("decide", name, today).err
    assert run("status", name).out.splitlines()[-1].split()[:3] == ["sat", "1", "100%"]
    assert json.loads(run("status", name, "--json").out)["ledger"] == allocator.ledger()
    assert name in run("status").out


def test_a_workbook_and_a_bare_list_train_as_the_csv_does(run, allocator):
    name = allocator.create({"fri": 1, "sat": 1}, horizon=3).name
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append([*row, "note"])
    book.save("past.xlsx")
    samples = [request(option(value=value, fri=fri, sat=sat)) for _, value, fri, sat in ROWS[1:]]
    reports = [
        json.loads(run("train", name, path, "--json").out)
        for path in (saved("past.csv", CSV), "past.xlsx", saved("past.json", json.dumps(samples)))
    ]
    assert len({(report["samples"], report["simulated_value"]) for report in reports}) == 1
    assert "'note'" in reports[1]["warnings"][0]


def test_a_mistyped_column_or_a_bad_cell_trains_nothing_and_names_the_flag(run, allocator):
    name = allocator.create({"fri": 1, "sat": 1}).name
    typo = run("train", name, saved("typo.csv", CSV.replace("sat", "sta")), code=1).err
    assert typo.startswith(
        "allotment: typo.csv: row 1: column 'sta' looks like a typo for the resource 'sat'"
    )
    doubt = run("train", name, saved("doubt.csv", "value;fri\n1,234;1"), code=1).err
    assert doubt.startswith("allotment: doubt.csv: row 2, column 'value'")
    assert "set --decimal to" in doubt
    assert allocator.status()["policy"] is None
    assert "Simulated value 1,234." in run("train", name, "doubt.csv", "--decimal", "point").out


def test_a_bad_line_fails_alone_but_a_bad_table_charges_nothing(run, allocator):
    name = allocator.create({"seats": 10}).unpriced().name
    run("decide", name, saved("bad.csv", "value,seats\n" + "5,1\n" * 3000 + "x,1"), code=1)
    assert "0 requests" in run("decide", name, saved("none.ndjson", "")).err
    assert allocator.used("seats") == 0
    lines = [
        SEAT,
        "",
        "oops",
        SEAT.replace("seats", "beds"),
        SEAT.replace("1}", "NaN}"),
        '{"id": "\\ud800"}',
        SEAT,
    ]
    printed = run("decide", name, saved("mixed.ndjson", "\n".join(lines)), "--json", code=1).out
    first, *failed, last = map(json.loads, printed.splitlines())
    assert [slot["error"]["detail"][:6] for slot in failed] == ["line 3", "line 4", "line 5", "line 6"]
    assert (first["option"], last["option"], allocator.used("seats")) == ("accept", "accept", 2)


def test_a_pipe_is_answered_line_by_line_even_beside_another_api_package(service, allocator, tmp_path):
    name = allocator.create({"seats": 1}).unpriced().name
    for package in ("api", "service", "storage"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text("raise SystemExit('the wrong package')")
    with (
        subprocess.Popen(
            [sys.executable, "-m", "allotment", "decide", name, "--json", "--url", service.url],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=tmp_path,
            env=clean_environment(NO_PROXY="*"),
            text=True,
        ) as process,
        ThreadPoolExecutor(1) as reader,
    ):
        try:
            for reason in ("chosen", "exhausted"):
                print(SEAT, file=process.stdin, flush=True)
                assert json.loads(reader.submit(process.stdout.readline).result(60))["reason"] == reason
        finally:
            process.stdin.close()
    assert process.returncode == 0


def test_status_shows_the_fullest_of_many_resources_and_names_stay_text(run, allocator):
    odd = "[red]\x1b[2J\x9b\n"
    name = allocator.create({**dict.fromkeys(map(str, range(9_999)), 5), odd: 2}).unpriced().name
    allocator.decide(option(**{odd: 1}))
    lines = run("status", name).out.splitlines()
    assert lines[-26].startswith(r"[red]\x1b[2J\x9b\n ")
    assert "25 fullest of 10,000" in lines[-1]
    assert len(run("status", name, "--all").out.splitlines()) == len(lines) - 26 + 10_000
    printed = run("status", name, "--json").out
    assert printed.strip().isprintable()
    assert odd in json.loads(printed)["resources"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("resource,max,minimum\na,1,1", "row 1: unknown column 'minimum'"),
        ("resource,max\na,1\na,2", "row 3, column 'resource'"),
        ("resource,max\na,1,200", "row 2: has 3 cells"),
        ("resource,max\na,many", "row 2, column 'max'"),
        ("resource,max", "no rows"),
        ("a,1", "no header"),
    ],
)
def test_a_doubtful_table_of_budgets_creates_nothing(run, allocator, table, message):
    arguments = ("--horizon", "5", "--resources", saved("rooms.csv", table))
    assert message in run("create", allocator.name, *arguments, code=1).err
    assert allocator.http.get(allocator.path).status_code == 404


def test_each_kind_of_failure_has_its_exit_code_and_one_line(run, allocator, monkeypatch):
    name = allocator.name
    assert run("status", name, code=1).err.count("\n") == 1
    assert run("create", name, "absent.json", code=1).err.startswith("allotment: absent.json: ")
    spec = saved("spec.json", '{"horizon": 5, "resources": {"a": NaN}}')
    assert "finite" in run("create", name, spec, code=1).err
    assert "--horizon" in run("create", name, code=2).err
    assert "http://" in run("status", "--url", "localhost", code=2).err
    monkeypatch.setattr("allotment.client.calls.FIRST_WAIT_SECONDS", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert "allotment serve" in run("status", "--url", url, code=3).err
        failure = run("decide", name, saved("one.ndjson", SEAT), "--url", url, code=3).err
        assert "1 request from line 1 on may or may not be charged" in failure


def test_the_key_comes_from_the_environment(run, redis_server, tmp_path, monkeypatch):
    key = "a-key-that-is-long-enough"
    with Service(tmp_path / "keyed", redis_server.url, env={"ALLOTMENT_ADMIN_KEYS": key}) as keyed:
        assert "ALLOTMENT_KEY" in run("status", "--url", keyed.url, code=1).err
        monkeypatch.setenv("ALLOTMENT_KEY", key)
        assert "allocators" in json.loads(run("status", "--url", keyed.url, "--json").out)


def test_a_learning_allocator_is_created_by_a_flag_and_shows_its_refits(run, allocator):
    made = run("create", allocator.name, "--horizon", "1000", "--max", "a=100", "--mode", "paced", "--learn")
    assert "Next: allotment decide" in made.out
    allocator.train(bids(0, 1000))
    feed(allocator, bids(1, 200, worth=4), 100)
    latest = allocator.learning()["history"][-1]
    printed = run("status", allocator.name).out
    assert "200 requests kept, 2 refits" in printed
    assert f"{latest['drift']['value']:.2f}x" in printed.splitlines()[-1]


def test_an_allocators_whole_life(run, allocator, monkeypatch):
    name = allocator.name
    run("create", name, "--max", "seats=2", "--max", "usd=9", "--resets", "usd=day", "--max", "user:*=1")
    assert f"run `allotment train {name} SAMPLES` first" in run("decide", name, saved("r", SEAT), code=1).err
    allocator.unpriced()
    for id in "ab":
        allocator.decide(option(seats=1, usd=2, **{f"user:{id}": 1}), id=id)
    assert "value 7; use usd=0.5" in run("settle", name, "a", "--use", "usd=0.5", "--value", "7").out
    printed = run("release", name, "a", "unheard-of", code=1)
    assert (printed.out, printed.err[:22]) == ("a: released; use usd=0.5\n", "allotment: unheard-of:")
    assert "added new" in run("update", name, "--max", "new=1", "--extra", "usd=3", "--horizon", "50").out
    rows = {line.split()[0]: line.split()[1:] for line in run("status", name).out.splitlines() if line}
    assert (rows["user:b"][:2], rows["usd"][0], "EXTRA" in rows["RESOURCE"]) == (["1", "100%"], "2", True)
    assert allocator.status()["ledger"]["resources"]["usd"]["remaining"] == 10
    assert (
        run("next-period", name).out == run("next-period", name, "--period", "2").out == f"{name}: period 2\n"
    )
    monkeypatch.setattr("sys.stdin", io.StringIO("\ny\n"))
    assert "nothing was deleted" in run("delete", name, code=1).err
    assert allocator.used("usd") == 2
    run("delete", name)
    assert allocator.http.get(allocator.path).status_code == 404


def test_the_flags_of_an_export_convert_train_and_decide_it_into_csv_that_joins_back(run, allocator):
    log = saved("log.csv", "Ref,At,Paid\n=b,2030-01-03,900\n\na,2030-01-01,1\nc,2030-01-02,-5\n")
    flags = ["--id", "Ref", "--time", "At", "--value", "Paid", "--use", "seats=1", "--split", "2030-01-02"]
    assert [json.loads(line)["id"] for line in run("convert", log, *flags).out.splitlines()] == [
        "a",
        "c",
        "=b",
    ]
    run("create", allocator.name, "--max", "seats=2")
    assert "on 1 sample" in run("train", allocator.name, log, *flags).out
    assert run("decide", allocator.name, log, *flags, "--csv").out.splitlines() == [
        "row,id,option,reason,value,detail",
        "5,c,,priced_out,,",
        "2,'=b,accept,chosen,900.0,",
    ]


def test_a_missing_misspelt_or_misplaced_name_gets_the_cure(run, allocator):
    name, file = allocator.create({"fri": 1}).name, saved("past.csv", CSV)
    assert f"did you mean '{name}'?" in run("train", name[:-1], file, code=1).err
    assert "allotment train NAME past.csv" in run("train", file, code=2).err
    assert f"allotment decide {name} past.csv" in run("decide", file, name, code=2).err
    assert "is a spec, not samples" in run("train", name, saved("s.json", '{"resources": {}}'), code=1).err


def test_a_check_exits_with_1_if_the_call_may_not_pass(run, allocator):
    spec = {"resources": {"user:*": {"max": 1, "resets": "year"}}, "admission": {"use": {"user:{X-User}": 1}}}
    assert "allotment admit" in run("create", allocator.name, saved("spec.json", json.dumps(spec))).out
    assert run("admit", allocator.name, "X-User=a=b").out.endswith(": admitted\n")
    assert "refused: exhausted; try again in" in run("admit", allocator.name, "X-User=a=b", code=1).out
    assert "X-User" in run("admit", allocator.name, code=1).err
    for wrong in (["X-User"], ["X User=a"], ["X-User=a", "x-user=b"]):
        run("admit", allocator.name, *wrong, code=2)
    assert allocator.status()["ledger"]["requests"] == 2
