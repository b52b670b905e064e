"""The service behind nginx: with the block of the docs, with no settings at all, and passing chunks on."""

import json
import re

import httpx
import pytest

from allotment import Client
from tests.support.allocators import ok, option, request
from tests.support.nginx import nginx
from tests.support.paths import ROOT
from tests.support.waiting import wait_for

(DOCUMENTED,) = re.findall(
    r"```nginx\n(.*?)```", (ROOT / "docs/reference/operations.md").read_text(), re.DOTALL
)
OTHERS = """
location /plain/ { proxy_pass http://127.0.0.1:8000/; }
location /unbuffered/ {
    proxy_pass http://127.0.0.1:8000/; client_max_body_size 0;
    proxy_http_version 1.1; proxy_request_buffering off;
}
location /kept-alive/ {
    proxy_pass http://127.0.0.1:8000/; client_max_body_size 0;
    proxy_http_version 1.1; proxy_request_buffering off;
    proxy_set_header Connection ""; proxy_set_header Prefer respond-after-body;
}
"""


@pytest.fixture(scope="module")
def proxy(service, tmp_path_factory):
    locations = (DOCUMENTED + OTHERS).replace("http://127.0.0.1:8000", service.url)
    with (
        nginx(tmp_path_factory.mktemp("nginx"), locations) as url,
        httpx.Client(base_url=url, timeout=30, trust_env=False) as http,
    ):
        yield http


@pytest.mark.parametrize("prefix", ["/allotment", "/unbuffered", "/kept-alive"])
def test_a_long_stream_completes(allocator, proxy, prefix):
    allocator.create({"a": 30_000}).unpriced()
    block = (json.dumps(request(option("x" * 200, a=1))) + "\n").encode() * 1000
    reply = proxy.post(f"{prefix}{allocator.path}/decide/stream", content=iter([block] * 40))
    reasons = [json.loads(line)["reason"] for line in reply.text.splitlines()]
    assert reasons == ["chosen"] * 30_000 + ["exhausted"] * 10_000


def test_the_docs_and_a_location_lead_back_through_the_prefix(allocator, proxy):
    links = re.findall(r"""(?:href=|src=|url: )["'](.*?)["']""", proxy.get("/allotment/docs").text)
    assert len(links) >= 4
    assert all(proxy.get(link).status_code == 200 for link in links), links
    assert ok(proxy.get("/allotment/openapi.json"))["servers"] == [{"url": "/allotment"}]
    assert "servers" not in ok(allocator.http.get("/openapi.json"))

    path = f"/allotment{allocator.create({}).path}"
    started = proxy.post(f"{path}/train", json={"samples": [request()]}, headers={"prefer": "respond-async"})
    wait_for(lambda: ok(proxy.get(started.headers["location"]))["state"] == "done")
    assert proxy.post(path).headers["allow"] == "GET, PUT, PATCH, DELETE"


def test_a_prefix_that_is_not_a_plain_path_is_ignored(service):
    for prefix in ("//elsewhere.example", "/'</script>"):
        assert prefix not in service.http.get("/docs", headers={"x-forwarded-prefix": prefix}).text


def test_decide_many_stays_within_the_default_size_limit(allocator, proxy):
    allocator.create({"a": 10**6}).unpriced()
    wide = request(*[option(f"{k:0>200}", a=1) for k in range(20)])
    with Client(f"{proxy.base_url}/plain", trust_env=False) as client:
        assert [each.reason for each in client.decide_many(allocator.name, [wide] * 600)] == ["chosen"] * 600
