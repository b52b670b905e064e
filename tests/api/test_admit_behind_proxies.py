"""Each example of examples/proxies, with only its ports and key changed. `make proxies` runs them all."""

import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import httpx
import psutil
import pytest

from tests.support.allocators import Allocator, ok
from tests.support.nginx import listening, nginx_command
from tests.support.paths import ROOT
from tests.support.service import Service
from tests.support.waiting import free_port, wait_for

KEY = "key-of-the-proxy"
PROXIES = os.environ.get("TEST_PROXIES", "nginx").split()
COMMANDS = {
    "nginx": lambda folder: nginx_command(folder, (folder / "nginx.conf").read_text()),
    "caddy": lambda folder: ["caddy", "run", "--config", "Caddyfile"],
    "traefik": lambda folder: ["traefik", "--configFile", "traefik.yml"],
    "envoy": lambda folder: ["envoy", "--disable-hot-restart", "--concurrency", "1", "-c", "envoy.yaml"],
}
SPEC = json.loads(re.search("-d '(.*?)'", (ROOT / "docs/guides/proxies.md").read_text(), re.DOTALL)[1])
MOST_CALLS = SPEC["resources"]["user:*"]["max"]


class Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        seen = json.dumps({"path": self.path, "headers": headers, "bytes": len(body)}).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(seen))
        self.end_headers()
        self.wfile.write(seen * (self.command != "HEAD"))

    do_POST = do_HEAD = do_OPTIONS = do_DELETE = do_GET

    def log_message(self, *message):
        pass


@pytest.fixture(scope="module")
def application():
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        server.socket.listen(128)
        Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server.server_port
        server.shutdown()


@pytest.fixture(scope="module")
def keyed(redis_server, tmp_path_factory):
    keys = {"ALLOTMENT_DECIDE_KEYS": KEY, "ALLOTMENT_ADMIN_KEYS": "admin"}
    with Service(tmp_path_factory.mktemp("keyed"), redis_server.url, env=keys) as running:
        running.http.headers["authorization"] = "Bearer admin"
        yield running


@pytest.fixture(
    scope="module", params=[(name, each) for name in PROXIES for each in ("keyed", "service")], ids=str
)
def proxy(request, application, tmp_path_factory):
    name, behind = request.param[0], request.getfixturevalue(request.param[1])
    folder, port = tmp_path_factory.mktemp(name), free_port()
    ours = {
        "8080": port,
        "9000": application,
        "8000": behind.http.base_url.port,
        "PUT-A-DECIDE-KEY-HERE": KEY,
    }
    for file in (ROOT / "examples/proxies").iterdir():
        (folder / file.name).write_text(
            re.sub("|".join(ours), lambda old: str(ours[old[0]]), file.read_text())
        )
    with (
        listening(COMMANDS[name](folder), folder, port, ALLOTMENT_KEY=KEY) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30, trust_env=False) as http,
    ):
        http.behind = behind
        ok(behind.http.put("/v1/allocators/api", json=SPEC), 201)
        wait_for(lambda: http.get("/").status_code == 200)  # Traefik listens before it has read its routes
        yield http
        behind.http.delete("/v1/allocators/api")
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children()]
        sockets = [each for member in family for each in member.net_connections()]
        assert {tuple(each.laddr) for each in sockets if not each.raddr} == {("127.0.0.1", port)}
        assert {each.raddr.ip for each in sockets if each.raddr} <= {"127.0.0.1"}


@pytest.fixture
def api(proxy):
    allocator = Allocator(proxy.behind.http, "api")
    allocator.http.delete(allocator.path)
    ok(allocator.http.put(allocator.path, json=SPEC), 201)
    return allocator


def test_just_the_limit_passes_whatever_callers_forge(proxy, api):
    def call(number):
        forged = {"X-Real-Ip": f"10.0.0.{number}", "X-Forwarded-For": f"10.0.0.{number}", "X-Request-Id": "1"}
        return proxy.get("/", headers=forged | {"Allotment-Key": "forged", "Allotment-Id": "forged"})

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(call, range(MOST_CALLS + 10)))
    assert sorted(reply.status_code for reply in replies) == [200] * MOST_CALLS + [429] * 10
    for reply in replies:
        if reply.status_code == 429:
            assert 1 <= int(reply.headers["retry-after"]) <= 61
        else:
            assert reply.json()["headers"]["allotment-id"] != "forged"
    members = ok(api.get("resources", family="user"))["resources"]
    assert [(each["name"], each["used"]) for each in members] == [("user:127.0.0.1", MOST_CALLS)]


def test_the_application_gets_the_call_as_it_was_with_the_decisions_id_and_without_the_key(proxy, api):
    of_a_browser = {"origin": "https://page.example", "sec-fetch-site": "cross-site", "host": "shop.example"}
    sent = of_a_browser | {"authorization": "Bearer of-the-end-user"}
    path = "/orders/7?dry_run=true&x=%20"
    for method, size in [("POST", 300_000), ("GET", 0), ("POST", 5), ("OPTIONS", 0), ("DELETE", 0)]:
        seen = ok(proxy.request(method, path, headers=sent, content=b"x" * size))
        assert (seen["path"], seen["bytes"]) == (path, size)
        assert seen["headers"]["authorization"] == sent["authorization"]
        assert KEY not in str(seen)
        assert ok(api.get(f"decisions/{seen['headers']['allotment-id']}"))["reason"] == "chosen"
    assert proxy.head(path).status_code == 200
    assert api.used("calls") == 6


def test_a_check_that_cannot_be_decided_lets_nothing_through(proxy, api):
    api.patch(admission={"use": {"user:{X-Absent}": 1}})
    assert proxy.get("/").status_code == 400
    api.patch(admission=None)
    assert proxy.get("/").status_code in (409, 500)
