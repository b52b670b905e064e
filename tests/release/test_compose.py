"""The commands and environment of the Dockerfile and the compose file, run without a Docker engine."""

import json
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from api.process.settings import settings_from
from tests.support.allocators import Allocator, ok, option
from tests.support.paths import ROOT
from tests.support.service import Service
from tests.support.waiting import free_port, wait_for

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
IMAGE = (ROOT / "Dockerfile").read_text().rpartition("FROM ")[2]
HEALTH_CHECK, COMMAND = map(json.loads, re.findall(r"CMD (\[.*\])", IMAGE))
ENVIRONMENT = dict(re.findall(r"(ALLOTMENT_\w+)=(\S+)", IMAGE)) | {
    name: re.sub(r"\$\{\w+:-\}", "", value) for name, value in SERVICES["allotment"]["environment"].items()
}


def test_only_the_api_is_published_and_only_on_loopback():
    settings = settings_from(ENVIRONMENT)
    assert (settings.host, settings.allow_no_keys) == ("0.0.0.0", True)
    assert SERVICES["allotment"]["ports"] == [f"127.0.0.1:8000:{settings.port}"]
    assert "ports" not in SERVICES["redis"]
    assert re.search(r"^USER [1-9]", IMAGE, re.MULTILINE)


@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server")
def test_the_two_commands_make_a_healthy_durable_service(tmp_path):
    redis_port, port = str(free_port()), free_port()
    # Only the addresses differ from the containers'.
    environment = ENVIRONMENT | {"ALLOTMENT_HOST": "127.0.0.1", "ALLOTMENT_PORT": str(port)}
    environment["ALLOTMENT_REDIS_URL"] = ENVIRONMENT["ALLOTMENT_REDIS_URL"].replace(
        "redis:6379", f"127.0.0.1:{redis_port}"
    )
    _, client, *ping = SERVICES["redis"]["healthcheck"]["test"]

    def passes(*command):
        return subprocess.run(command, env=environment, capture_output=True, timeout=60).returncode == 0

    def service_is_healthy():
        return passes(sys.executable, *HEALTH_CHECK[1:])

    def start_redis():
        command = [*SERVICES["redis"]["command"], "--bind", "127.0.0.1", "--port", redis_port]
        servers.append(subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL))
        wait_for(lambda: passes(shutil.which(client), "-p", redis_port, *ping))

    servers = []
    assert COMMAND == ["allotment", "serve"]
    try:
        start_redis()
        with Service(tmp_path, env=environment, port=port) as service:
            assert service_is_healthy()
            assert ok(service.http.get("/readyz"))["warnings"] == []
            allocator = Allocator(service.http).create({"a": 5}).unpriced()
            allocator.decide(option(a=2))
            servers[0].kill()
            servers[0].wait()
            assert not service_is_healthy()
            start_redis()
            assert ok(service.http.get(allocator.path, headers={"Host": "allotment:8000"}))["period"] == 1
            assert allocator.used("a") == 2
    finally:
        for server in servers:
            server.kill()
            server.wait()
