"""The commands of the README and the guides work from the installed wheel."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.installing import built_wheel, install
from tests.support.paths import ROOT
from tests.support.service import Service, clean_environment

BLOCKS = re.findall(r"```(?:sh|json)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """`make lowest` names an environment of its own."""
    folder = tmp_path_factory.mktemp("installed")
    environment = Path(os.environ.get("TEST_INSTALLED_IN") or install(built_wheel(folder), folder / "venv"))
    with Service(folder / "home", program=[environment / "bin/allotment"]) as running:
        yield running


def run_block(starting, service, folder):
    """Only the service's port and the place of the environment differ from a reader's."""
    script = next((block for block in BLOCKS if block.startswith(starting)), starting)
    script = script.replace("localhost:8000", service.url).replace("source .venv/bin/activate", "")
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = os.pathsep.join([str(service.command[0].parent), os.environ["PATH"]])
    environment = clean_environment(ALLOTMENT_URL=service.url, PATH=path, no_proxy="127.0.0.1")
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_and_the_pages_need_nothing_from_the_checkout(service, tmp_path):
    assert "paced" in run_block("allotment demo", service, tmp_path)
    for path in ("/", "/page/plotly.min.js", "/docs", "/openapi.json", "/metrics", "/readyz"):
        assert service.http.get(path).status_code == 200


def test_the_three_curl_calls_give_the_decision_shown(service, tmp_path):
    printed = run_block("curl", service, tmp_path)
    assert service.http.delete("/v1/allocators/hotel").status_code == 204
    assert printed.endswith(next(block for block in BLOCKS if block.startswith("{")).strip())
    assert '"warnings":[]' in printed


def test_an_export_becomes_a_verdict_and_a_report(service, tmp_path):
    verdict, *rest = run_block("source", service, tmp_path).splitlines()
    assert verdict.endswith("more than first come, first served.")
    assert verdict in (tmp_path / "examples/exports/report.html").read_text()
    create, train = (line for line in rest if re.match(r" +allotment (create|train)", line))
    assert "policy 1" in run_block(f"cd examples/exports\n{create}\n{train}", service, tmp_path / "again")


@pytest.mark.parametrize("guide", sorted(ROOT.glob("docs/guides/*.md")), ids=lambda page: page.stem)
def test_a_guide_leads_from_an_export_to_a_gain_and_to_live_decisions(service, tmp_path, guide):
    script = "".join(re.findall(r"```sh\n(.*?)```", guide.read_text(), re.DOTALL))
    printed = run_block(f"cd examples/exports\n{script}", service, tmp_path)
    assert re.match(r"The best mode, .* more than first come", printed)
    assert set(re.findall(r'"reason":"(\w+)"', printed)) == {"chosen"}
    assert '"about:blank"' not in printed
    if guide.stem == "machines":
        placed = (tmp_path / "examples/exports/placed.csv").read_text()
        assert (placed.count(",big,"), placed.count(",small,")) == (32, 8)
