"""What guards a service that has no keys."""

import subprocess
import sys

import pytest

from tests.support.allocators import Allocator, option, refused, request
from tests.support.service import clean_environment


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "https://pages.example"}, "foreign_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Sec-Fetch-Site": "cross-site"}, "foreign_origin"),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, "foreign_host"),
        ({"Host": "localhost.rebound.example"}, "foreign_host"),
    ],
)
def test_a_foreign_page_cannot_drive_a_service_without_keys(allocator, headers, code):
    allocator.create({"a": 1}).unpriced()
    refused(allocator.post("decide", request(option(a=1)), headers=headers), 403, code)
    refused(allocator.http.delete(allocator.path, headers=headers), 403, code)
    assert allocator.used("a") == 0


def test_the_services_own_pages_can(service):
    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1"):
        reply = Allocator(service.http).post(
            "decide", request(), headers={"Host": host, "Origin": f"http://{host}"}
        )
        refused(reply, 404, "unknown_allocator")


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--host", "0.0.0.0"], "--allow-no-keys"), (["--workers", "many"], "ALLOTMENT_WORKERS")],
)
def test_unsafe_or_unreadable_settings_stop_the_start(tmp_path, flags, words):
    command = [sys.executable, "-m", "allotment", "serve", "--port", "0", *flags]
    ended = subprocess.run(
        command, cwd=tmp_path, env=clean_environment(), capture_output=True, text=True, timeout=60
    )
    assert (ended.returncode, words in ended.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []
