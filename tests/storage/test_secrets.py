import asyncio
from urllib.parse import quote

import psutil
import pytest
import trustme

from storage import allocators, durability, layout
from storage.clients import RedisAddress
from storage.connection import Connection
from storage.errors import StorageError
from tests.support.allocators import Allocator, ok
from tests.support.service import Service
from tests.support.topologies import Cluster, Guarded, Watched, address
from tests.support.traffic import charge, seat, unavailable
from tests.support.waiting import wait_for

TOPOLOGIES = ["standalone", "sentinel", "cluster"]
TELLTALE = "s3cret"  # starts the password, and looks the same when escaped


@pytest.fixture(scope="module")
def guard(tmp_path_factory):
    return Guarded(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def watched(guard, tmp_path_factory):
    with Watched(tmp_path_factory.mktemp("watched"), guard) as running:
        yield running


@pytest.fixture(scope="module")
def urls(guard, watched, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), guard) as cluster:
        yield dict(
            zip(TOPOLOGIES, [guard.url("", address(watched.primary)), watched.url, cluster.url], strict=True)
        )


def open_sockets():
    return {socket.laddr for socket in psutil.Process().net_connections()}


def use(url):
    """Creates an allocator, and gives the list of them and the warnings."""

    async def steps():
        redis, sockets = Connection(url, timeout_seconds=30), open_sockets()
        try:
            times = allocators.Times(layout.pack_clock(False, None, None, False, 0, b""), None, None, None)
            await allocators.create(
                redis, "made", b"{}", [1], times, allocators.Zone("", b"", b""), learns=False
            )
            return await allocators.names(redis), await durability.warnings(redis)
        finally:
            await redis.close()
            await asyncio.to_thread(wait_for, lambda: open_sockets() <= sockets)  # TLS closes in steps

    return asyncio.run(steps())


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_tls_with_a_password_works(urls, topology):
    names, warnings = use(urls[topology])
    assert "made" in names
    assert warnings == []


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_a_wrong_password_is_named_as_the_cause_but_never_shown(urls, topology, caplog):
    caplog.set_level("WARNING")
    with pytest.raises(StorageError, match="login") as refusal:
        use(urls[topology].replace(TELLTALE, f"{TELLTALE}-wrong", 1))
    assert refusal.value.kind == "denied"
    assert TELLTALE not in str(refusal.value) + caplog.text


def test_a_wrong_sentinel_password_is_never_shown(urls):
    with pytest.raises(StorageError, match="no Sentinel that accepts the login") as refusal:
        use(urls["sentinel"].replace("sentinel_password=", "sentinel_password=wrong"))
    assert TELLTALE not in str(refusal.value)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_a_certificate_from_another_authority_is_refused(urls, guard, topology, tmp_path):
    trustme.CA().cert_pem.write_to_path(str(other := tmp_path / "other.pem"))
    with pytest.raises(StorageError, match="certificate is not trusted"):
        use(urls[topology].replace(quote(guard.files["ssl_ca_certs"], safe=""), quote(str(other), safe="")))


def test_the_service_never_shows_the_password_even_once_it_is_wrong(guard, watched, tmp_path):
    url = guard.url("", address(watched.primary))
    with Service(tmp_path, None, "--log-level", "debug", env={"ALLOTMENT_REDIS_URL": url}) as service:
        allocator = Allocator(service.http).create({"seats": 1}).unpriced()
        charge(allocator, "first")
        with watched.primary.configured({"requirepass": "changed"}):
            watched.primary.client.client_kill_filter(_type="normal")
            replies = [allocator.post("decide", seat("second")), service.http.get("/readyz")]
            assert all("login" in unavailable(reply) for reply in replies)
            replies.append(service.http.get("/metrics"))
        assert charge(allocator, "second")["reason"] == "exhausted"
        assert ok(service.http.get("/readyz"))["warnings"] == []
    assert any(line.get("status") == 503 for line in service.logs())
    assert TELLTALE not in service.log_file.read_text() + "".join(reply.text for reply in replies)


@pytest.mark.parametrize(
    "url",
    [
        "s3cret@127.0.0.1:1",
        "http://:s3cret@127.0.0.1:1",
        "redis://:s3cret/x@127.0.0.1:1",
        "redis://:1/s3cret@127.0.0.1:1",
        "redis://:1#s3cret@127.0.0.1:1",
        "redis://:1?s3cret@127.0.0.1:1",
        "redis://:[s3cret@127.0.0.1:1",
        "redis://127.0.0.1:s3cret",
        "redis://127.0.0.1:1?pasword=s3cret",
        "redis://127.0.0.1:1?db=s3cret",
        "redis://:s3cret@127.0.0.1:1?decode_responses=yes",
        "redis://:s3cret@127.0.0.1:1?ssl_cert_reqs=none",
        "rediss://:s3cret@127.0.0.1:1?ssl_ca_certs=/no/such/file",
        "rediss://127.0.0.1:1?ssl_cert_reqs=s3cret",
        "redis+sentinel://:s3cret@127.0.0.1:1",
        "redis+sentinel://:1/s3cret@127.0.0.1:1",
        "redis+cluster://:s3cret@127.0.0.1:1,127.0.0.1:x",
        "redis+cluster://:s3cret@127.0.0.1:1/3",
    ],
)
def test_a_url_that_would_be_misread_is_refused_without_being_repeated(url):
    with pytest.raises(ValueError, match=r"^(must|has) ") as refusal:
        RedisAddress(url)
    assert TELLTALE not in str(refusal.value)


def test_a_malformed_url_stops_the_service_with_one_line(tmp_path):
    message = Service(tmp_path, "redis://:s3cret/x@127.0.0.1:1").refusal()
    assert "--redis-url" in message
    assert "percent-encode" in message
    assert TELLTALE not in message
