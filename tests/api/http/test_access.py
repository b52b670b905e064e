"""Keys, and what guards a service that has none."""

import subprocess
import sys

import pytest

from tests.support.allocators import Allocator, option, refused, request
from tests.support.service import Service, clean_environment

ADMIN, DECIDE = "admin-secret-2", "decide-secret"
FOR_DECIDE_KEYS = {
    "decide",
    "decide_batch",
    "decide_stream",
    "quote",
    "purchase",
    "settle",
    "settle_batch",
    "release",
    "release_batch",
    "read_decision",
}


@pytest.fixture(scope="module")
def keyed(redis_server, tmp_path_factory):
    keys = {"ALLOTMENT_ADMIN_KEYS": f"admin-secret-1, {ADMIN}", "ALLOTMENT_DECIDE_KEYS": DECIDE}
    with Service(
        tmp_path_factory.mktemp("keyed"), redis_server.url, "--log-level", "debug", env=keys
    ) as running:
        yield running


def test_every_route_asks_for_the_right_key_and_none_is_logged(keyed):
    operations = [
        (method, path.replace("{name}", "absent").replace("{id}", "x"), operation["operationId"])
        for path, methods in keyed.http.get("/openapi.json").json()["paths"].items()
        for method, operation in methods.items()
    ]
    assert {name for _, _, name in operations} > FOR_DECIDE_KEYS
    for method, path, name in operations:

        def refusal(authorization, method=method, path=path):
            reply = keyed.http.request(
                method, path, headers={"Authorization": authorization} if authorization else {}
            )
            return reply.status_code if reply.status_code in (401, 403) else None

        is_open = name in ("health", "readiness")
        for wrong in (None, "Bearer", "Bearer wrong-secret", f"Bearer {ADMIN[:-1]}", f"Basic {ADMIN}"):
            assert refusal(wrong) == (None if is_open else 401), name
        assert refusal(f"Bearer {DECIDE}") == (None if is_open or name in FOR_DECIDE_KEYS else 403), name
        assert refusal(f"bearer {ADMIN}") is None, name

    assert any(line.get("status") == 401 for line in keyed.logs())
    assert "secret" not in keyed.log_file.read_text()


def test_a_refused_key_is_a_problem_document_with_a_challenge(keyed):
    reply = keyed.http.get("/v1/allocators")
    refused(reply, 401, "unauthorized")
    assert reply.headers["www-authenticate"] == "Bearer"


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
