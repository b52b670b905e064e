import asyncio
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from allotment import AsyncClient, Client
from allotment.cli import main


class AnswersAsAProxy(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'{"status": "ok", "warnings": ["by proxy"]}')

    def log_message(self, *words):
        pass


@pytest.fixture
def proxy_url(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with HTTPServer(("127.0.0.1", 0), AnswersAsAProxy) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def is_proxied(url, **options):
    with Client(url, retries=0, **options) as client:
        return "by proxy" in client.ready().warnings


@pytest.mark.parametrize("variable", ["HTTP_PROXY", "http_proxy", "ALL_PROXY"])
def test_a_service_on_this_machine_is_called_directly(service, proxy_url, monkeypatch, variable):
    monkeypatch.setenv(variable, proxy_url)
    for host in ("127.0.0.1", "LocalHost", "127.1"):
        assert not is_proxied(service.url.replace("127.0.0.1", host))


def test_the_async_client_and_the_commands_go_directly_too(service, allocator, proxy_url, monkeypatch):
    async def warnings():
        async with AsyncClient(service.url) as client:
            return (await client.ready()).warnings

    monkeypatch.setenv("HTTP_PROXY", proxy_url)
    assert asyncio.run(warnings()) == []
    assert main(["status", allocator.create({"seats": 1}).name, "--url", service.url]) == 0


def test_a_proxy_that_httpx_could_not_use_is_no_obstacle_to_a_local_service(service, proxy_url, monkeypatch):
    monkeypatch.setenv("ALL_PROXY", proxy_url.replace("http", "socks4"))
    assert not is_proxied(service.url)


def test_other_hosts_still_go_by_the_proxy_and_so_does_a_client_that_names_one(
    service, proxy_url, monkeypatch
):
    assert is_proxied(service.url, proxy=proxy_url)
    monkeypatch.setenv("HTTP_PROXY", proxy_url)
    for host in ("allotment.invalid", "localhost.invalid", "127.0.0.1.invalid"):
        assert is_proxied(f"http://{host}")
