"""The service does what its OpenAPI document says, and the document keeps what a release has offered."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.allocators import Allocator, option, request
from tests.support.compatibility import breaking_changes
from tests.support.paths import ROOT
from tests.support.service import Service, clean_environment

RELEASED = json.loads((ROOT / "tests/fixtures/openapi-v1.json").read_text())

# Most calls go to a trained allocator, so that they get past the 404.
CONFIG = """
[checks]
enabled = true
positive_data_acceptance.enabled = false

[[operations]]
include-path-regex = "^/v1/allocators/.name./"
parameters = { "path.name" = "fuzzed" }

# It takes any method and any query, which the document cannot say.
[[operations]]
include-path = "/v1/allocators/{name}/admit"
checks.unsupported_method.enabled = false
checks.negative_data_rejection.enabled = false
"""


def test_schemathesis_finds_nothing(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    hooks = str(ROOT / "tests/support/schemathesis_hooks.py")
    with Service(tmp_path) as service:
        fuzzed = Allocator(service.http, "fuzzed").create({"": 10**6, "0": 5}, admission={"use": {"0": 1}})
        fuzzed.train([request(option(**{"": 1, "0": 1}))] * 10)
        fuzzed.batch([request(option(**{"0": 1}), id=id) for id in ("", "0")])
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        command += ["--max-examples", "12", "--seed", "1", "--suppress-health-check", "all"]
        environment = clean_environment(SCHEMATHESIS_HOOKS=hooks, NO_PROXY="127.0.0.1")
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500
        )
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line for line in service.logs() if line["level"] == "ERROR"] == []


def test_nothing_that_was_released_is_taken_back(service):
    assert breaking_changes(RELEASED, service.http.get("/openapi.json").json()) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda paths, schemas: paths.pop("/v1/allocators/{name}/settle"),
        lambda paths, schemas: paths["/v1/allocators/{name}/decide"]["post"]["parameters"].pop(),
        lambda paths, schemas: schemas["OptionBody"]["properties"].pop("value"),
        lambda paths, schemas: schemas["OptionBody"]["required"].append("use"),
        lambda paths, schemas: schemas["SpecBody"]["properties"]["mode"]["enum"].remove("paced"),
        lambda paths, schemas: schemas["SpecBody"]["properties"]["horizon"].update(maximum=5),
        lambda paths, schemas: schemas["DecisionReply"]["required"].remove("reason"),
        lambda paths, schemas: schemas["DecisionReply"]["properties"]["period"].update(type="string"),
    ],
)
def test_the_guard_notices_a_breaking_change_but_not_an_addition(change):
    changed = copy.deepcopy(RELEASED)
    schemas = changed["components"]["schemas"]
    schemas["OptionBody"]["properties"]["new"] = schemas["DecisionReply"]["properties"]["new"] = {
        "type": "string"
    }
    assert breaking_changes(RELEASED, changed) == []
    change(changed["paths"], schemas)
    assert breaking_changes(RELEASED, changed) != []


def test_the_routes_are_listed_in_the_order_of_use(service):
    paths = [
        path.removeprefix("/v1/allocators") for path in service.http.get("/openapi.json").json()["paths"]
    ]
    steps = ["/{name}", "/{name}/train", "/{name}/decide", "/{name}/settle", "/{name}/decisions", "/metrics"]
    assert [path for path in paths if path in steps] == steps
    assert paths[0] == steps[0]
