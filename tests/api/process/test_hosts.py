"""What the machine around the service may do to it."""

import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest

from api.process.settings import settings_from
from service.core.errors import Invalid
from tests.support.allocators import Allocator, option
from tests.support.paths import ROOT
from tests.support.service import Service, clean_environment
from tests.support.traffic import answered
from tests.support.waiting import wait_for


def test_the_port_that_kubernetes_sets_for_a_service_is_not_ours():
    links = {"ALLOTMENT_PORT": "tcp://127.0.0.9:80", "ALLOTMENT_SERVICE_HOST": "127.0.0.9"}
    assert settings_from(links) == settings_from({})
    with pytest.raises(Invalid, match="ALLOTMENT_PORT"):
        settings_from({"ALLOTMENT_PORT": "eighty"})


@pytest.mark.parametrize("workers", [1, 2])
def test_it_recovers_when_its_temporary_folder_is_cleaned(tmp_path, workers):
    home = tmp_path / ("long" * 25)  # so that the embedded server's socket is a temporary file too
    with (
        tempfile.TemporaryDirectory() as temporary,
        Service(home, None, "--workers", workers, env={"TMPDIR": temporary}) as service,
    ):
        allocator = Allocator(service.http).create({"a": 9}).unpriced()
        allocator.decide(option(a=1))
        for entry in Path(temporary).iterdir():
            shutil.rmtree(entry)
        assert answered(lambda: allocator.post("train"))["version"] > 1

        def counts_a_decision():
            answered(lambda: allocator.post("decide", {"options": []}))
            lines = service.http.get("/metrics").text.splitlines()
            return any('reason="priced_out"' in line and not line.endswith(" 0.0") for line in lines)

        wait_for(counts_a_decision, seconds=10)
        assert answered(lambda: service.http.get(allocator.path))["ledger"]["resources"]["a"]["used"] == 1


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="there is no IPv6")
def test_the_unspecified_ipv6_address_takes_both_stacks(tmp_path, redis_server):
    with Service(
        tmp_path, redis_server.url, "--host", "::", env={"ALLOTMENT_ADMIN_KEYS": secrets.token_hex()}
    ) as service:
        for host in ("127.0.0.1", "[::1]"):
            assert httpx.get(
                f"http://{host}:{service.http.base_url.port}/healthz", trust_env=False
            ).is_success


def test_the_keep_alive_and_the_path_prefix_are_settings(tmp_path, redis_server):
    with (
        Service(tmp_path, redis_server.url, "--keep-alive-seconds", 1, "--root-path", "/behind/") as service,
        socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=30) as connection,
        connection.makefile("rb") as reply,
    ):
        connection.sendall(b"GET /docs HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"'/behind/openapi.json'" in reply.read()  # which returns once the service has closed


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
def test_a_report_that_cannot_be_written_does_not_cost_the_results():
    command = [sys.executable, "-m", "allotment", "backtest", "spec.json", "samples.csv", "live.csv"]
    done = subprocess.run(
        [*command, "--only", "greedy", "--report", "/dev/full"],
        cwd=ROOT / "examples/quickstart",
        env=clean_environment(),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, "greedy" in done.stdout, "space" in done.stderr) == (1, True, True)
