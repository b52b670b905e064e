"""Bad input gets a problem document that names its place, and changes nothing."""

import gzip
import json

import pytest

from tests.support.allocators import Allocator, ok, option, refused, request
from tests.support.service import Service

NUMERIC_FIELDS = [
    ("PUT", "", '{"horizon": X, "resources": {}}', "horizon"),
    ("PUT", "", '{"horizon": 1, "resources": {"a": X}}', "resources['a']"),
    *(
        ("PUT", "", f'{{"horizon": 1, "resources": {{"a": {{"{field}": X}}}}}}', field)
        for field in ("max", "min", "max_use")
    ),
    *(
        ("PUT", "", f'{{"horizon": 1, "resources": {{}}, "{field}": X}}', field)
        for field in ("epsilon", "delta", "burn_in", "opt_estimate", "beta", "seed", "retention_seconds")
    ),
    (
        "PUT",
        "",
        '{"horizon": 1, "resources": {}, "window": {"start": "2030-01-01", "seconds": X}}',
        "window.seconds",
    ),
    ("PATCH", "", '{"resources": {"a": X}}', "resources['a']"),
    ("POST", "/decide", '{"options": [{"id": "x", "value": X}]}', "options[0].value"),
    ("POST", "/decide", '{"options": [{"id": "x", "use": {"a": X}}]}', "options[0].use['a']"),
    *(
        ("POST", "/decide", f'{{"options": [], "{field}": X}}', field)
        for field in ("t", "progress", "period")
    ),
    ("POST", "/decide/batch", '{"requests": [{"options": []}, {"options": [], "t": X}]}', "requests[1].t"),
    ("POST", "/train", '{"samples": [{"options": [{"id": "x", "value": X}]}]}', "options[0].value"),
    ("POST", "/train", '{"samples": [{"options": [{"id": "x", "use": {"a": X}}]}]}', "use['a']"),
    ("POST", "/settle", '{"id": "x", "use": {"a": X}}', "use['a']"),
    ("POST", "/purchases", '{"id": "x", "use": {"a": X}}', "use['a']"),
    ("POST", "/periods", '{"period": X}', "period"),
    ("POST", "/surveys", '{"samples": X}', "samples"),
]


@pytest.fixture(scope="module")
def untouched(service, redis_server):
    """A trained allocator, and a check that nothing stored of it has changed."""
    allocator = Allocator(service.http).create({"a": 10}).unpriced()
    allocator.decide(option(a=1), id="x")
    before = redis_server.dump(allocator.name)
    yield allocator, lambda: redis_server.dump(allocator.name) == before
    service.http.delete(allocator.path)


@pytest.mark.parametrize(("method", "route", "template", "place"), NUMERIC_FIELDS)
def test_what_is_not_a_finite_number_is_refused_in_every_numeric_field(
    untouched, method, route, template, place
):
    allocator, is_unchanged = untouched
    for text in ("NaN", "Infinity", "-Infinity", "1e999", '"NaN"', "true"):
        reply = allocator.http.request(method, allocator.path + route, content=template.replace("X", text))
        assert place in refused(reply, 422)
    assert is_unchanged()


@pytest.mark.parametrize(
    ("route", "body", "code", "words"),
    [
        ("decide", '{"options": [', "malformed_json", "column 14"),
        ("decide", b'{"id": "\xff", "options": []}', "malformed_json", "byte 8"),
        ("decide", "[" * 100_000, "malformed_json", "nested too deeply"),
        ("decide", '{"options": [], "t": ' + "9" * 5000 + "}", "malformed_json", "digits"),
        ("decide", "", "malformed_json", "column 1"),
        ("decide", {}, "invalid", "options: is required"),
        ("decide", request(times=3), "invalid", "unknown field 'times'"),
        ("decide", request({"id": "x", "valeu": 1}), "invalid", "options[0]: unknown field 'valeu'"),
        ("decide", request(option(a=-1)), "invalid", "options[0].use['a']"),
        ("decide", request(option(a=1e16)), "invalid", "options[0].use['a']"),
        ("decide", request(id="\ud800"), "invalid", "id: holds half"),
        ("decide", request(id="x" * 256), "invalid", "limit is 255"),
        ("decide", request(option(b=1)), "unknown_resource", "options[0].use: unknown resource 'b'"),
        ("decide", request(option(1), option("1")), "duplicate_option", "options[1].id"),
        (
            "decide/batch",
            {"requests": [request(option(a=1))] * 1500 + [request(option(b=1))]},
            None,
            "[1500]",
        ),
        ("train", {"samples": []}, "no_samples", "samples"),
        ("train", {"samples": [request(), request(option(b=1))]}, "unknown_resource", "samples[1]"),
        ("train", '{"samples": ' + "[" * 100_000, None, ""),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_body_is_refused_with_its_place(untouched, route, body, code, words):
    allocator, is_unchanged = untouched
    content = body if isinstance(body, str | bytes) else json.dumps(body)
    assert words in refused(allocator.post(route, content=content), 422, code)
    assert is_unchanged()


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"resources": {"a": {"min": 1}}}, "packing_covering"),
        ({"resources": {"a": {"min": 2, "max": 1}}, "problem": "packing_covering"}, "above max"),
        ({"on_exhaustion": "exceed"}, "packing_covering only"),
        ({"mode": "fast"}, "'strict', 'independent' or 'paced'"),
        ({"mode": "paced", "algorithm": "krtv"}, "resolve"),
        ({"algorithm": "exponential_pricing"}, "opt_estimate"),
        ({"algorithm": "krtv", "problem": "load_balancing"}, "experts"),
        ({"horizon": 0}, "horizon"),
        ({"window": {"start": "soon", "seconds": 1}}, "window.start"),
    ],
)
def test_a_bad_spec_says_what_would_work(allocator, redis_server, spec, words):
    reply = allocator.http.put(allocator.path, json={"horizon": 1, "resources": {"a": 1}} | spec)
    assert words in refused(reply, 422)
    assert redis_server.keys_of(allocator.name) == []


@pytest.mark.parametrize("route", ["decide", "decide/batch", "decide/stream"])
def test_deciding_needs_an_allocator_and_a_policy(allocator, route):
    body = {"requests": []} if route.endswith("batch") else request()
    refused(allocator.post(route, body), 404, "unknown_allocator")
    refused(allocator.create({}).post(route, body), 409, "not_trained")


def test_wrong_names_routes_methods_and_types_are_problem_documents(untouched):
    allocator, _ = untouched
    assert "name" in refused(allocator.http.post("/v1/allocators/a{b}/decide", json=request()), 422)
    assert "limit" in refused(allocator.get("history", limit=0), 422)
    refused(allocator.http.get("/v2"), 404, "unknown_route")
    refused(allocator.post("train", content="x", headers={"content-type": "image/png"}), 415)
    refused(
        allocator.post("decide", content="x", headers={"content-encoding": "gzip"}), 422, "malformed_gzip"
    )
    wrong = allocator.http.post(allocator.path)
    refused(wrong, 405)
    assert wrong.headers["allow"] == "GET, PUT, PATCH, DELETE"


def test_input_past_the_default_limits_is_413(untouched):
    allocator, is_unchanged = untouched
    many_options = request(*map(option, range(4097)))
    assert "4096" in refused(allocator.post("decide", many_options), 413)
    assert "10000" in refused(allocator.post("decide/batch", {"requests": [request()] * 10_001}), 413)
    spec = {"horizon": 1, "resources": dict.fromkeys(map(str, range(50_001)), 1)}
    assert "50000" in refused(allocator.http.put(allocator.path, json=spec), 413)
    padded = b" " * 2**24 + b"{}"
    refused(allocator.post("decide", content=padded), 413)
    refused(allocator.post("decide", content=iter([padded])), 413)
    refused(
        allocator.post("decide", content=gzip.compress(padded, 1), headers={"content-encoding": "gzip"}), 413
    )
    assert is_unchanged()


def test_each_limit_is_a_setting(tmp_path, redis_server, allocator):
    limits = {"RESOURCES": 2, "OPTIONS": 2, "BATCH_REQUESTS": 2, "SAMPLES": 2, "NAME_CHARACTERS": 8}
    limits |= {"BODY_BYTES": 300, "TRAINING_BYTES": 2000}
    environment = {f"ALLOTMENT_MAX_{name}": str(most) for name, most in limits.items()}
    with Service(tmp_path, redis_server.url, env=environment) as strict:
        small = allocator.through(strict.http).create({"a": 1, "b": 1})
        small.train([request(option(1), option(2), id="12345678")] * 2)
        bomb = gzip.compress(b'{"samples": [' + b" " * 100_000 + b'{"options": []}]}')
        for reply in (
            strict.http.patch(small.path, json={"resources": {"c": 1}}),
            small.post("decide", request(*map(option, range(3)))),
            small.post("decide/batch", {"requests": [request()] * 3}),
            small.post("decide", content=" " * 301),
            small.post("train", {"samples": [request()] * 3}),
            small.post("surveys", {"samples": 3}),
            small.post("train", content=" " * 2001),
            small.post("train", content=bomb, headers={"content-encoding": "gzip"}),
        ):
            assert "limit" in refused(reply, 413)
        assert "limit is 8" in refused(small.post("decide", request(id="123456789")), 422)
        answers = small.post("decide/stream", content=" " * 900 + '{}\n{"options": []}').text.splitlines()
        assert [json.loads(line).get("error", {}).get("status") for line in answers] == [413, None]
        assert ok(small.get("history"))["policy"] == 1


@pytest.mark.parametrize(
    ("method", "route", "body"),
    [
        ("DELETE", "?dry_run=true", None),
        ("DELETE", "", {"dry_run": True}),
        ("PATCH", "?dry_run=true", {"horizon": 9}),
        ("POST", "/settle?dry_run=true", {"id": "x", "use": {}}),
        ("POST", "/release?dry_run", {"id": "x"}),
        ("POST", "/periods?dry_run=true", {"period": 2}),
        ("POST", "/decide?dryrun=true", request()),
        ("POST", "/decide?dry_run=true&dry_run=false", request()),
        ("POST", "/decide/batch?dry-run=true", {"requests": [request()]}),
        ("POST", "/decide/stream?dry_run=true", request()),
        ("POST", "/train?dry_run=true", {"samples": [request()]}),
        ("POST", "/quotes?dry_run=true", {"id": "q"}),
    ],
)
def test_a_flag_that_a_call_does_not_know_stops_it(allocator, redis_server, method, route, body):
    allocator.create({"a": 5}).unpriced().decide(option(a=1), id="x")
    stored = redis_server.dump(allocator.name)
    assert "dry" in refused(allocator.http.request(method, allocator.path + route, json=body), 422)
    assert redis_server.dump(allocator.name) == stored
    ok(allocator.get("resources", cache_buster=1))


def test_too_many_items_are_413_at_any_depth(untouched):
    allocator, is_unchanged = untouched
    wide = request(*[option(id, **dict.fromkeys(map(str, range(420)), 1)) for id in range(300)])
    long = {"options": [{}] * 500_000}
    for each, limit in ((wide, "100000"), (long, "4096")):
        assert limit in refused(allocator.post("decide", each), 413)
        detail = refused(allocator.post("decide/batch", {"requests": [request(), each]}), 413)
        assert detail.startswith("requests[1].options: ")
        assert limit in detail
        assert limit in refused(allocator.post("train", {"samples": [each]}), 413)
        refused(allocator.post("decide", content=json.dumps(each).encode("utf-16")), 413)
    junk = [[]] * 1_000_000
    refused(allocator.post("decide", request({"id": junk})), 413)
    refused(allocator.post("settle", {"id": {"deep": junk}}), 413)
    refused(allocator.post("settle", {"id": "x", "use": dict.fromkeys(map(str, range(100_001)), 1)}), 413)
    assert is_unchanged()


def test_a_long_batch_names_the_place_of_a_bad_request_as_a_short_one_does(untouched):
    allocator, _ = untouched
    for bad in (request(option(a=-1)), {"option": []}, 7):
        short, long = (
            refused(
                allocator.post("decide/batch", {"requests": [request(), bad, *[request(id="x" * 99)] * n]}),
                422,
            )
            for n in (0, 9000)
        )
        assert short == long
