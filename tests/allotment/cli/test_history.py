import csv
import io
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from allotment import ApiError, Client
from allotment.cli import history
from tests.support.allocators import option, request
from tests.support.service import clean_environment

FORMULA = "=1+1"


@pytest.fixture
def name(run, allocator):
    limits = ["--max", f"{FORMULA}=9", "--max", "requests=9", "--max", "user:*=9", "--horizon", "99"]
    run(
        "create",
        allocator.name,
        *limits,
        "--clock",
        "requests",
        "--timezone",
        "Europe/Berlin",
        "--journal-entries",
        "10",
    )
    allocator.unpriced()
    tiny = {FORMULA: 1e-9, "requests": 2, "user:ada": 1}
    for id, time, use in [("@a", "2030-03-12T23:30", tiny), ("b", "2030-03-13T00:30", {"user:bob": 4})]:
        allocator.post("decide", request(option(**use)) | {"id": id, "time": time}).raise_for_status()
    allocator.post("settle", {"id": "b", "use": {"user:bob": 3}}).raise_for_status()
    return allocator.name


def rows(printed):
    return list(csv.DictReader(io.StringIO(printed.out)))


def test_usage_is_exact_in_each_form_and_no_name_becomes_a_formula(run, name, service):
    first, second = rows(run("usage", name, "--csv"))
    assert (first["start"], first["requests"]) == ("2030-03-12T00:00:00+01:00", "1")
    assert (first[f"use.{FORMULA}"], Decimal(first["use.requests"])) == ("0.000000001", 2)
    assert (Decimal(second["use.user:*"]), Decimal(second["use.requests"])) == (3, 0)
    (month,) = json.loads(run("usage", name, "--every", "month", "--json").out)["usage"]
    assert (month["reasons"]["chosen"], month["use"]["user:*"]) == (2, 4)
    _, hour = run("usage", name, "--every", "hour", "--from", "2030-03-13").out.splitlines()
    assert hour.startswith("2030-03-13 00:00 +0100")
    assert "no usage in that time" in run("usage", name, "--until", "2030-03-12").out
    assert "from" in run("usage", name, "--from", "Tuesday", code=1).err
    with Client(service.url) as client:
        reply = client.usage(name, since=date(2030, 3, 12), until=datetime(2030, 3, 12, 23, tzinfo=UTC))
    assert [span.use[FORMULA] for span in reply.usage] == [Decimal("1e-9")]


def test_events_are_printed_whole_and_can_be_resumed(run, name, allocator):
    run("credit", name, "gift", "user:ada=5")
    run("update", name, "--journal-entries", "20")
    events = list(map(json.loads, run("events", name, "--json").out.splitlines()))
    assert [event["kind"] for event in events] == ["decision", "decision", "settlement", "credit", "update"]
    assert [set(event) for event in events] == [
        set(event) for event in allocator.get("events").json()["events"]
    ]
    _, settled, credited, updated = run("events", name, "--after", events[1]["cursor"]).out.splitlines()
    assert ("user:bob -1" in settled, "to user:ada" in credited, "journal_entries" in updated) == (True,) * 3
    changes = {(row["id"], row["resource"]): row["change"] for row in rows(run("events", name, "--csv"))}
    assert changes["'@a", f"'{FORMULA}"] == "0.000000001"
    run("events", name, "--after", "nonsense", "--follow", code=1)


def test_an_allocator_with_no_journal_says_how_to_start_one(run, allocator):
    assert "--journal-entries" in run("events", allocator.create({"a": 1}).name).err


def test_a_follower_outlasts_an_outage_and_says_when_it_has_missed_events(run, name, monkeypatch):
    down, behind = ApiError("unreachable", "no answer"), ApiError("fell_behind", "gone", 410)
    script, real = iter([None, down, down, None, behind, None, KeyboardInterrupt()]), Client.events

    def events(client, *arguments, **keywords):
        if error := next(script):
            raise error
        return client._send(real(client, *arguments, **keywords))

    monkeypatch.setattr(Client, "events", events)
    monkeypatch.setattr(history, "POLL_SECONDS", 0)
    printed = run("events", name, "--follow", "--json", code=130)
    assert [json.loads(line)["id"] for line in printed.out.splitlines()] == ["@a", "b", "b"] * 2
    assert [printed.err.count(words) for words in ("still trying", "dropped")] == [1, 1]


@contextmanager
def follower(service, name):
    command = [sys.executable, "-m", "allotment", "events", name, "--follow", "--json", "--url", service.url]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=clean_environment(),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        try:
            assert [json.loads(process.stdout.readline())["id"] for _ in range(3)] == ["@a", "b", "b"]
            yield process
        finally:
            process.kill()


def test_a_follower_prints_each_event_as_it_comes_until_it_is_interrupted(service, name, allocator):
    with follower(service, name) as process:
        allocator.post("release", {"id": "b"})
        assert json.loads(process.stdout.readline())["change"] == {"user:bob": -3}
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (130, b"")


def test_a_follower_ends_when_its_reader_does_though_no_event_comes(service, name):
    with follower(service, name) as process:
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (141, b"")
