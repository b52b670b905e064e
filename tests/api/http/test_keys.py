"""What each key may do, and what becomes of a change to the file of keys."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from hashlib import sha256
from http.client import HTTPResponse

import httpx
import pytest

from allotment.cli import main
from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service, wait_until_gone
from tests.support.waiting import wait_for
from tests.support.wire import Wire, packed

ADMIN, DECIDE = "admin-secret-2", "decide-secret"
ROLES = ("read", "decide", "admin")
# Each role has a key for every allocator, one for the shops, and one for the hotel.
REACH = {"all": ["*"], "shops": ["shop", "shop-*"], "hotel": ["hotel"]}
NAMED = [(f"{role}-{reach}", role, names) for role in ROLES for reach, names in REACH.items()]

# Who may make each call, besides `admin`. A new route must be added here.
OPEN = {"GET /healthz", "GET /readyz"}
FOR_ROLE = {
    "read": """
        GET /v1/allocators, GET /metrics, GET ~, GET ~/resources, GET ~/resources/{resource},
        GET ~/trainings/{id}, GET ~/history, GET ~/decisions, GET ~/decisions/{id}, GET ~/learning,
        GET ~/samples, GET ~/surveys/{id}, GET ~/usage, GET ~/events""",
    "decide": """
        POST ~/admit, POST ~/decide, POST ~/decide/batch, POST ~/decide/stream, POST ~/quotes,
        POST ~/purchases, POST ~/settle, POST ~/settle/batch, POST ~/release, POST ~/release/batch,
        GET ~/decisions/{id}""",
    "admin": """
        PUT ~, PATCH ~, DELETE ~, POST ~/periods, POST ~/credits, POST ~/train, POST ~/backtest,
        POST ~/surveys, POST ~/surveys/{id}/answers""",
}
CALLS = {role: {call.strip() for call in calls.split(",")} for role, calls in FOR_ROLE.items()}


def entry(name, role="admin", allocators=("*",)):
    hashed = sha256(f"{name}-secret".encode()).hexdigest()
    return {"name": name, "role": role, "allocators": list(allocators), "sha256": hashed}


def file_of(*more):
    return json.dumps({"keys": [entry(*each) for each in (*NAMED, *more)]})


def bearer(name):
    return {"Authorization": f"Bearer {name}-secret"}


@pytest.fixture(scope="module")
def two_workers(redis_server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    (folder / "keys.json").write_text(file_of())
    keys = {"ALLOTMENT_ADMIN_KEYS": f"admin-secret-1, {ADMIN}", "ALLOTMENT_DECIDE_KEYS": DECIDE}
    flags = ("--keys-file", "keys.json", "--workers", 2, "--log-level", "debug")
    with Service(folder, redis_server.url, *flags, env=keys) as running:
        running.file = folder / "keys.json"
        yield running


@pytest.fixture
def keyed(two_workers):
    two_workers.file.write_text(file_of())
    return two_workers


@pytest.fixture
def admin(keyed):
    with httpx.Client(base_url=keyed.url, trust_env=False, headers=bearer("admin-all"), timeout=60) as http:
        yield http
        for name in ("shop", "shop-eu", "shop-us", "shopping", "hotel"):
            http.delete(f"/v1/allocators/{name}")


@pytest.fixture
def shop(admin):
    return Allocator(admin, "shop").create({"a": 100}, learn=True)


def wire_to_each_worker(service, stack):
    wires = []
    for worker in service.workers():
        others = [each for each in service.workers() if each != worker]
        for other in others:
            other.suspend()
        try:
            wires.append(stack.enter_context(Wire(service)))
            wires[-1].socket.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            wires[-1].reply()
        finally:
            for other in others:
                other.resume()
    assert len(wires) == 2
    return wires


def decision(allocator, key):
    body = json.dumps(request(option(a=1)))
    return packed(allocator, "decide", body, f"Authorization: Bearer {key}\r\n")


def statuses(wires, call):
    for wire in wires:
        wire.socket.sendall(call)
    return {wire.reply()[0] for wire in wires}


def test_every_route_asks_for_the_right_key_and_none_is_logged(keyed):
    paths = keyed.http.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path in paths for method in paths[path]]
    calls = [f"{method} {path.replace('/v1/allocators/{name}', '~')}" for method, path in routes]
    assert set(calls) == OPEN.union(*CALLS.values()), "say above who may make each call"
    for call, (method, path) in zip(calls, routes, strict=True):
        url = re.sub("{.*?}", "x", path.replace("{name}", "shop-absent"))

        def refusal(authorization, method=method, url=url):
            headers = {"Authorization": authorization} if authorization else {}
            if url.endswith("/admit"):  # where `Authorization` is the end user's, and counts for nothing
                key = re.sub("(?i)^bearer ?", "", authorization or "")
                headers = {"Allotment-Key": key, "Authorization": f"Bearer {ADMIN}"}
            reply = keyed.http.request(method, url, headers=headers)
            return reply.json()["code"] if reply.status_code in (401, 403) else None

        for wrong in (None, "Bearer", "Bearer wrong-secret", f"Bearer {ADMIN[:-1]}", f"Basic {ADMIN}"):
            assert refusal(wrong) == (None if call in OPEN else "unauthorized"), call
        keys = [(f"{name}-secret", role, names) for name, role, names in NAMED]
        for key, role, names in [*keys, (ADMIN, "admin", ["*"]), (DECIDE, "decide", ["*"])]:
            expected = "other_allocator" if "~" in call and names == ["hotel"] else None
            if role != "admin" and call not in CALLS[role] | OPEN:
                expected = "forbidden"
            assert refusal(f"bearer {key}") == expected, (call, key)

    assert any(line.get("status") == 401 for line in keyed.logs())
    assert "secret" not in keyed.log_file.read_text()


def test_a_refused_key_is_a_problem_document_with_a_challenge(keyed):
    for sent in ("", f"Bearer {entry('admin-all')['sha256']}"):
        reply = keyed.http.get("/v1/allocators", headers={"Authorization": sent})
        refused(reply, 401, "unauthorized")
        assert reply.headers["www-authenticate"] == "Bearer"


def test_lists_metrics_and_jobs_show_a_key_only_its_own_allocators(keyed, admin):
    for name in ("hotel", "shop", "shop-eu", "shop-us", "shopping"):
        Allocator(admin, name).create({f"of-{name}": 1})

    def get(path, key="read-shops", **more):
        return keyed.http.get(path, headers=bearer(key) | more)

    first = ok(get("/v1/allocators?limit=2"))
    second = ok(get(f"/v1/allocators?limit=1&after={first['next']}"))
    names = [each["name"] for each in first["allocators"] + second["allocators"]]
    assert (names, second["next"]) == (["shop", "shop-eu", "shop-us"], None)

    scraped = get("/metrics").text
    assert set(re.findall('allocator="(.*?)"', scraped)) == set(names)
    assert "allotment_call_seconds" not in scraped
    assert "allotment_call_seconds" in get("/metrics", "read-all").text

    started = Allocator(admin, "hotel").post(
        "train", {"samples": [request()]}, headers={"Prefer": "respond-async"}
    )
    job = started.headers["location"]
    assert ok(get(job, "read-hotel"))["id"]
    refused(get(job), 403, "other_allocator")
    refused(get(job.replace("hotel", "shop")), 404, "unknown_training")
    for path in ("shopping", "Shop", "shop%0A", "hotel/resources/shop"):
        refused(get(f"/v1/allocators/{path}"), 403, "other_allocator")
    for path in ("shop-%2F..%2Fhotel", "shop/%2E%2E/hotel"):
        refused(get(f"/v1/allocators/{path}"), 404, "unknown_route")


def test_each_event_names_its_own_calls_key_on_a_connection_that_several_share(shop):
    shop.patch(journal_entries=100, admission={"use": {"a": 1}})
    body, names = json.dumps(request(option(a=1))), []
    for route in ("decide", "decide?explain=true", "decide/stream", "admit", "%61dmit"):
        for name, key in (("decide-shops", "decide-shops-secret"), ("", DECIDE)):
            headers = {"Allotment-Key": key} if route.endswith("dmit") else {"Authorization": f"Bearer {key}"}
            shop.post(route, content=body, headers=headers).raise_for_status()
            names.append(name or None)
    assert [event.get("key") for event in ok(shop.get("events"))["events"]] == ["admin-all", *names]


def test_a_key_works_once_it_is_made_and_ends_on_open_connections_once_it_is_revoked(keyed, shop, capsys):
    def keys(*arguments):
        assert main(["keys", *arguments, "--file", str(keyed.file)]) == 0
        return capsys.readouterr().out

    with ExitStack() as stack:
        wires = wire_to_each_worker(keyed, stack)
        key = keys("add", "till", "--role", "decide", "--allocators", "kiosk, shop").strip()
        assert statuses(wires, decision(shop, key)) == {200}
        assert key not in keyed.file.read_text()
        assert re.search(r"^till +decide +kiosk,shop$", keys("list"), re.MULTILINE)

        begun = stack.enter_context(Wire(keyed))
        begun.socket.sendall(decision(shop, key)[:-1])
        assert statuses(wires, decision(shop, key)) == {200}
        keys("revoke", "till")
        assert statuses([begun], b"}") == statuses(wires, decision(shop, key)) == {401}
        assert statuses(wires, decision(shop, "decide-shops-secret")) == {200}
    assert shop.used("a") == 6


@pytest.mark.parametrize(
    ("afterwards", "code"),
    [
        ([], "unauthorized"),
        ([("feed", "read")], "forbidden"),
        ([("feed", "decide", ["hotel"])], "other_allocator"),
    ],
)
def test_a_stream_goes_on_only_while_its_key_may_decide(keyed, shop, afterwards, code):
    line = json.dumps(request(option(a=1))).encode() + b"\n"
    chunk = b"%x\r\n%b\r\n" % (len(line), line)
    head = "Host: localhost\r\nTransfer-Encoding: chunked\r\nAuthorization: Bearer feed-secret"
    keyed.file.write_text(file_of(("feed", "decide")))
    with Wire(keyed) as wire:
        wire.socket.sendall(f"POST {shop.path}/decide/stream HTTP/1.1\r\n{head}\r\n\r\n".encode() + chunk)
        reply = HTTPResponse(wire)
        reply.begin()
        assert json.loads(reply.readline())["reason"] == "chosen"
        keyed.file.write_text(file_of(("feed", "decide"), ("another",)))
        wire.socket.sendall(chunk)
        assert json.loads(reply.readline())["reason"] == "chosen"
        keyed.file.write_text(file_of(*afterwards))
        wire.socket.sendall(chunk)
        assert json.loads(reply.read())["error"]["code"] == code
    assert shop.used("a") == 2


def test_a_broken_file_keeps_the_last_good_keys_and_says_so(keyed, shop):
    def complains():
        # One connection, and so one worker, which looks at the file for the call that has a key.
        is_good = "allotment_keys_file_good 1" in shop.http.get("/metrics").text
        assert is_good != any("keys file" in each for each in ok(shop.http.get("/readyz"))["warnings"])
        return not is_good

    with ExitStack() as stack:
        wires = wire_to_each_worker(keyed, stack)
        for content in ("", file_of()[:-2], "{}", "[]", file_of(("intruder", "root")), None):
            keyed.file.write_text(file_of())
            assert not complains()
            keyed.file.unlink() if content is None else keyed.file.write_text(content)
            assert complains()
            assert statuses(wires, decision(shop, "decide-shops-secret")) == {200}
            assert statuses(wires, decision(shop, "")) == {401}
            assert statuses(wires, decision(shop, "intruder-secret")) == {401}
    assert any("keys[9].role: must be 'read'" in line["message"] for line in keyed.logs())

    killed = keyed.workers()[0]
    killed.kill()
    wait_until_gone([killed])
    wait_for(lambda: len(keyed.workers()) == 2)
    with ExitStack() as stack:
        wires = wire_to_each_worker(keyed, stack)
        assert statuses(wires, decision(shop, "decide-shops-secret")) == {200}
        keyed.file.write_text('{"keys": []}')
        assert statuses(wires, decision(shop, "decide-shops-secret")) == {401}
        assert statuses(wires, decision(shop, DECIDE)) == {200}
    keyed.file.write_text(file_of())


def test_a_service_with_an_emptied_file_is_closed_and_one_with_no_file_does_not_start(tmp_path, redis_server):
    service = Service(tmp_path, redis_server.url, env={"ALLOTMENT_KEYS_FILE": "keys.json"})
    assert "keys.json: No such file" in service.refusal()
    (tmp_path / "keys.json").write_text('{"keys": []}')
    with service:
        refused(service.http.get("/v1/allocators"), 401)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ([entry("a") | {"sha256": "a-secret"}], "keys[0].sha256: must be the key's SHA-256"),
        ([entry("a") | {"sha256": sha256().hexdigest().upper()}], "is the hash of an empty key"),
        ([entry("a") | {"allocators": []}], "keys[0].allocators: must have at least 1"),
        ([entry("a") | {"allocators": ["shop, hotel"]}], "keys[0].allocators[0]: must be one allocator's"),
        ([{"name": "a", "role": "read", "allocator": ["shop"]}], "did you mean 'allocators'?"),
        ([entry("a"), entry("b") | {"name": "a"}], "'a' has the same name"),
        ([entry("a"), entry("a") | {"name": "b"}], "'a' has the same sha256"),
    ],
)
def test_a_fault_in_the_file_is_named_and_the_command_leaves_the_file_alone(tmp_path, capsys, keys, words):
    (file := tmp_path / "keys.json").write_text(json.dumps({"keys": keys}))
    assert main(["keys", "add", "new", "--role", "read", "--file", str(file)]) == 1
    printed = capsys.readouterr()
    assert (printed.out, words in printed.err, "secret" in printed.err) == ("", True, False)
    assert json.loads(file.read_text()) == {"keys": keys}


def test_the_file_states_its_format_and_a_later_one_is_left_alone(tmp_path, capsys):
    add = ["keys", "add", "--role", "read", "--file", str(file := tmp_path / "keys.json")]
    assert main([*add, "a"]) == 0
    stored = json.loads(file.read_text())
    assert stored["format"] == 1
    file.write_text(later := json.dumps(stored | {"format": 2}))
    assert main([*add, "b"]) == 1
    assert ("format" in capsys.readouterr().err, file.read_text()) == (True, later)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_commands_at_once_lose_no_change_to_a_file_that_windows_saved(tmp_path, capsys, encoding):
    (file := tmp_path / "keys.json").write_text(file_of(), encoding)
    file.chmod(0o640)
    commands = [["revoke", name] for name, _, _ in NAMED] + [
        ["add", name, "--role", "read"] for name in "abb"
    ]
    with ThreadPoolExecutor(len(commands)) as pool:
        codes = list(pool.map(lambda each: main(["keys", *each, "--file", str(file)]), commands))
    assert sorted(codes) == [0] * 11 + [1]
    assert sorted(key["name"] for key in json.loads(file.read_text())["keys"]) == ["a", "b"]
    assert (file.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (0o640, [file])
