"""A proxy's check: what it charges, and how it is answered."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.allocators import exact, ok, option, refused, request
from tests.support.times import balance, seconds
from tests.support.wire import Wire

PER_USER = {"use": {"calls": 1, "user:{X-User}": 1}}
PRICED = {"use": {"user:{X-User}": "{X-Cost}"}, "value": "{X-Priority}"}
NOON = "2030-03-11T12:00:00Z"


def limiter(allocator, each=2, admission=PER_USER, **spec):
    resources = {"calls": 1000, "user:*": {"max": each, "resets": "hour"}}
    stated = {"resources": resources, "admission": admission, "clock": "requests"} | spec
    ok(allocator.http.put(allocator.path, json=stated), 201)
    allocator.patch(now=NOON)
    return allocator


def admit(allocator, user="ada", method="GET", **headers):
    named = {f"X-{name}": value for name, value in {"User": user, **headers}.items() if value is not None}
    return allocator.http.request(method, f"{allocator.path}/admit", headers=named)


def head(allocator, more=b"", method="GET", below=""):
    return f"{method} {allocator.path}/admit{below} HTTP/1.1\r\nHost: localhost\r\n".encode() + more + b"\r\n"


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_a_rate_limit_needs_no_samples_and_says_when_to_come_back(allocator, mode):
    limiter(allocator, mode=mode).patch(now="2030-03-11T12:20:00.5Z")
    first, second, third = (admit(allocator, **{"Request-Id": "same"}) for _ in range(3))
    assert (first.status_code, first.content, second.status_code) == (200, b"", 200)
    assert "user" not in refused(third, 429, "exhausted")
    assert (third.headers["retry-after"], first.headers["cache-control"]) == ("2400", "no-store")
    assert admit(allocator, "bob").status_code == 200
    allocator.patch(now="2030-03-11T13:00:00Z")
    assert admit(allocator).status_code == 200
    assert (allocator.used("calls"), allocator.ledger()["requests"]) == (4, 5)
    assert allocator.status()["warnings"] == []


def test_parallel_checks_through_two_workers_admit_just_the_limit_and_each_gets_its_own_wait(
    allocator, replica
):
    resources = {"user:*": {"max": 5, "resets": "hour"}, "user:day": {"max": 7, "resets": "day"}}
    limiter(allocator, resources=resources | {"calls": {}, "user:never": {"max": 0, "resets": "never"}})
    handles, users = [allocator, allocator.through(replica.http)], ["hour", "day", "never"] * 20
    with ThreadPoolExecutor(12) as pool:
        replies = list(pool.map(lambda k: admit(handles[k % 2], users[k]), range(60)))
    seen = [
        (user, each.status_code, each.headers.get("retry-after"))
        for user, each in zip(users, replies, strict=True)
    ]
    assert {each: seen.count(each) for each in seen} == {
        ("hour", 200, None): 5,
        ("hour", 429, "3600"): 15,
        ("day", 200, None): 7,
        ("day", 429, "43200"): 13,
        ("never", 429, None): 20,
    }


def test_with_prices_a_call_of_low_value_is_refused(allocator):
    admission = {"use": {"calls": 1}, "value": "{X-Priority}"}
    allocator.create({"calls": 100}, horizon=1000, admission=admission)
    allocator.train([request(option(value=1 + k % 10, calls=1)) for k in range(1000)])
    assert admit(allocator, Priority="50").status_code == 200
    low = admit(allocator, Priority="1.5")
    refused(low, 429, "priced_out")
    assert "retry-after" not in low.headers


def test_strict_still_needs_its_samples(allocator):
    allocator.create({"calls": 9}, mode="strict", admission={"use": {"calls": 1}})
    refused(admit(allocator), 409, "not_trained")


def test_a_learner_keeps_the_checks_as_samples_and_none_of_their_other_headers(allocator):
    limiter(allocator, learn=True)
    admit(allocator, Secret="hidden")
    assert [json.loads(line)["options"] for line in allocator.get("samples").text.splitlines()] == [
        [option("admit", calls=1, **{"user:ada": 1})]
    ]


def test_checks_share_the_budget_with_holds_and_can_be_settled(allocator):
    limiter(allocator)
    allocator.decide(option(**{"user:ada": 2}), hold_seconds=60)
    assert admit(allocator).status_code == 429
    allocator.patch(now="2030-03-11T12:01:01Z")
    ok(allocator.post("settle", {"id": admit(allocator).headers["allotment-id"], "use": {"user:ada": 0.25}}))
    assert balance(allocator, "user:ada")["used"] == 0.25


def test_the_records_of_checks_do_not_pile_up(allocator, redis_server):
    limiter(allocator, each=10, resources={"calls": {}, "user:*": {"max": 3, "resets": "never"}})
    assert allocator.status()["retention_seconds"] == 300
    ids = [admit(allocator).headers["allotment-id"].encode() for _ in range(6)]
    stored = lambda: repr(redis_server.dump(allocator.name)).encode()  # noqa: E731
    before = len(stored())
    ok(allocator.post("decide", request(time=seconds(NOON) + 601)))
    assert len(stored()) < before - sum(map(len, ids))
    refused(allocator.get(f"decisions/{ids[0].decode()}"), 404)
    assert admit(allocator).status_code == 429


def test_a_change_of_the_admission_holds_at_once_on_another_worker(allocator, replica):
    other = allocator.create({"calls": 100, "user:*": 100}).through(replica.http)
    refused(admit(other), 409, "no_admission")
    assert allocator.patch(admission=PER_USER)["admission"] == PER_USER | {"value": 1}
    assert "retention_seconds" in allocator.status()["warnings"][0]
    stated = {"horizon": 100, "resources": {"calls": 100, "user:*": 100}, "admission": PER_USER}
    ok(allocator.http.put(allocator.path, json=stated))
    assert admit(other).status_code == 200
    allocator.patch(admission={"use": {"calls": 10, "new": "{X-Cost}"}}, resources={"new": 5})
    assert admit(other, Cost="2").status_code == 200
    allocator.patch(admission={"use": {"calls": 20}})
    assert allocator.patch(horizon=50)["admission"]
    assert admit(other, None).status_code == 200
    assert allocator.patch(admission=None)["admission"] is None
    refused(admit(other), 409, "no_admission")
    assert (allocator.used("calls"), allocator.used("new")) == (31, 2)


@pytest.mark.parametrize(
    ("admission", "words"),
    [
        ({"use": {"cals": 1}}, "did you mean 'calls'?"),
        ({"use": {"user:*": 1}}, "it is a family"),
        ({"use": {"team:{X-Team}": 1}}, "member of a family"),
        ({"use": {"{X-Team}": 1}}, "member of a family"),
        ({"use": {"user:{X User}": 1}}, "braces must enclose"),
        ({"use": {"user:{allotment-key}": 1}}, "is a secret"),
        ({"use": {"calls": "X-Cost"}}, "admission.use['calls']: must be a number, or a header"),
        ({"use": {"calls": -1}}, "from 0 to 1e15"),
        ({"use": {}, "value": True}, "admission.value: must be a number"),
    ],
)
def test_an_admission_that_no_check_could_meet_is_refused(allocator, admission, words):
    spec = {"resources": {"calls": 1, "user:*": 1}}
    assert words in refused(allocator.http.put(allocator.path, json=spec | {"admission": admission}), 422)
    allocator.create(**spec)
    assert words in refused(allocator.http.patch(allocator.path, json={"admission": admission}), 422)


def test_an_unfit_header_is_named_and_charges_nothing(allocator):
    limiter(allocator, admission=PRICED, resources={"user:*": 5, "user:vip:*": 500})
    for user in (None, "", "*", "vip:ada", "x" * 251, b"\xff"):
        assert refused(admit(allocator, user, Cost="1", Priority="1"), 400, "unfit_header").startswith(
            "X-User: "
        )
    for number in (
        None,
        "NaN",
        "inf",
        "-1",
        "1e16",
        "1e99999",
        "1,2",
        "1_0",
        "0x1",
        "\u0661".encode(),
        "1" * 999,
    ):
        assert "X-Cost: " in refused(admit(allocator, Cost=number, Priority="1"), 400)
        assert "X-Priority: " in refused(admit(allocator, Cost="1", Priority=number), 400)
    twice = [("X-User", "ada"), ("x-user", "bob"), ("X-Cost", "1"), ("X-Priority", "1")]
    assert "more than once" in refused(allocator.post("admit", headers=twice), 400)
    assert allocator.ledger()["requests"] == 0


def test_names_and_amounts_are_taken_exactly(allocator):
    admission = {"use": {"{X-Plan}:{X-User}": "{X-Cost}", "pro:{X-Payer}": 0.1}}
    limiter(allocator, admission=admission, resources={"pro:*": {}, "free:*": 1})
    for user in ("2001:db8::1", "Zoë {X-Plan}"):
        sent = {"Plan": "pro", "Payer": user.encode(), "Cost": "123456789012.000000001"}
        assert admit(allocator, user.encode(), **sent).status_code == 200
        assert str(exact(allocator.get(f"resources/pro:{user}"))["used"]) == "123456789012.100000001"
    for plan, status in (("free", 429), ("gold", 400)):
        assert admit(allocator, Plan=plan, Payer="x", Cost="2").status_code == status


def test_any_method_and_path_is_a_check_and_the_short_cut_answers_as_the_route_does(service, allocator):
    limiter(allocator, each=0).patch(resources={"user:ada": 1000})
    lines = [b"X-User: ada \r\n", b"X-User: bob\r\n", b""]
    lines += [line + b"Allotment-Refusal-Status: 403\r\n" for line in lines]
    for method, below in [
        ("GET", "/a%20b/../decide?dry_run=true"),
        ("OPTIONS", "/"),
        ("PROPFIND", "?x"),
        ("HEAD", ""),
    ]:
        for line, status in zip(lines, [200, 429, 400, 200, 403, 403], strict=True):
            with Wire(service) as wire:
                wire.socket.sendall(head(allocator, line, method, below) * 2)  # the second goes to the route
                first, second = (wire.reply(method) for _ in range(2))
            assert (first[0], first[2]) == (status, second[2]) == (second[0], second[2])
            assert dict(first[1]) | {"allotment-id": ""} == dict(second[1]) | {"allotment-id": ""}
    assert allocator.used("calls") == 16
    refused(allocator.post("admitted"), 404, "unknown_route")


@pytest.mark.parametrize("framing", [b"Content-Length: 50", b"Transfer-Encoding: chunked"])
@pytest.mark.parametrize("is_pipelined", [False, True])
def test_a_body_that_never_comes_is_not_awaited_and_ends_its_connection(
    service, allocator, framing, is_pipelined
):
    limiter(allocator)
    with Wire(service) as wire:
        whole = head(allocator, b"X-User: ada\r\nContent-Length: 3\r\n", "POST") + b"{{{"
        wire.socket.sendall(whole + head(allocator, b"X-User: ada\r\n%b\r\n" % framing) * is_pipelined)
        assert wire.reply()[0] == 200
        wire.socket.sendall(head(allocator, b"X-User: ada\r\n%b\r\n" % framing) * (not is_pipelined))
        status, headers, _ = wire.reply()
        assert (status, ("connection", "close") in headers, wire.is_closed()) == (200, True, True)


def test_a_long_body_is_ignored(allocator):
    reply = limiter(allocator).post("admit", content=b"x" * 3_000_000, headers={"X-User": "ada"})
    assert (reply.status_code, allocator.used("calls")) == (200, 1)


@pytest.mark.parametrize("of_a_page", [{"Origin": "https://page.example"}, {"Sec-Fetch-Site": "cross-site"}])
def test_without_keys_a_page_cannot_spend_by_itself_but_a_proxy_may_pass_its_headers_on(allocator, of_a_page):
    def check(method, **more):
        return allocator.http.request(method, f"{allocator.path}/admit", headers=of_a_page | more)

    limiter(allocator, admission={"use": {"calls": 1}})
    for method in ("GET", "OPTIONS", "POST"):
        refused(check(method), 403, "foreign_origin")
    for name in ("X-Forwarded-For", "Allotment-Key"):
        refused(check("GET", Host="rebound.example", **{name: "1"}), 403, "foreign_host")
        assert check("GET", **{name: "1"}).status_code == 200
    assert allocator.used("calls") == 2
