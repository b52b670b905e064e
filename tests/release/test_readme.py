"""The commands of the README and the guides work from the installed wheel, in order and on one server."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.installing import built_wheel, install
from tests.support.paths import ROOT
from tests.support.service import Service, clean_environment

README = (ROOT / "README.md").read_text()
GUIDES = list(dict.fromkeys(re.findall(r"docs/guides/(\w+)\.md", README)))
RECIPES = "budgets"  # the one guide that starts from no export


def blocks(text, kind="sh"):
    return re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL)


class Terminal:
    """It keeps its folder and its PATH from one script to the next. Only the port differs from a reader's."""

    def __init__(self, folder, service):
        self.service, self._state = service, folder / "state"
        self._state.write_text(f"cd '{folder}'")

    def run(self, script):
        script = script.replace("localhost:8000", self.service.url)
        remember = f"""echo "cd '$PWD'; PATH='$PATH'" > '{self._state}'"""
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", f"source '{self._state}'\n{script}\n{remember}"],
            env=clean_environment(ALLOTMENT_URL=self.service.url, no_proxy="127.0.0.1"),
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        assert '"about:blank"' not in done.stdout
        return done.stdout


@pytest.fixture(scope="module")
def terminal(tmp_path_factory):
    """In a checkout where `make run` has installed, and serves. `make lowest` names its own environment."""
    folder = tmp_path_factory.mktemp("checkout")
    environment = Path(os.environ.get("TEST_INSTALLED_IN") or install(built_wheel(folder), folder / "venv"))
    (folder / ".venv").symlink_to(environment)
    shutil.copytree(ROOT / "examples", folder / "examples")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, folder)
    with Service(folder / "home", program=[environment / "bin/allotment"]) as service:
        yield Terminal(folder, service)


def test_a_reader_can_run_the_readme_and_then_each_guide(terminal):
    start, curls, export = blocks(README)
    served = terminal.run(start.replace("make ", "make --dry-run --no-print-directory VENV=.venv FLAGS= "))
    assert served.split()[-2:] == [".venv/bin/allotment", "serve"]

    printed = terminal.run(curls)
    assert printed.endswith(blocks(README, "json")[0].strip())
    assert '"warnings":[]' in printed
    for path in ("/", "/page/plotly.min.js", "/docs", "/openapi.json", "/metrics", "/readyz"):
        assert terminal.service.http.get(path).status_code == 200

    verdict, *rest = terminal.run(export).splitlines()
    gain = r"The best mode, .*\(([\d.]+)%; 90% interval ([\d.]+)% to ([\d.]+)%\) more than first come"
    _, low, high = map(float, re.match(gain, verdict).groups())
    assert 5 < low < float(re.search(gain, README)[1]) < high
    assert verdict in terminal.run("cat report.html")
    create, train = (line for line in rest if re.match(r" +allotment (create|train)", line))
    assert "policy 1" in terminal.run(f"{create}\n{train}")
    assert "paced" in terminal.run(re.search(r"`(allotment demo)`", README)[1])

    assert sorted(GUIDES) == sorted(page.stem for page in ROOT.glob("docs/guides/*.md"))
    for guide in [each for each in GUIDES if each != RECIPES]:
        script = "".join(blocks((ROOT / f"docs/guides/{guide}.md").read_text()))
        printed = terminal.run(script)
        if guide == "history":
            assert re.search(r"^customer:ada 4.50*\ncustomer:bob 3[.0]*$", printed, re.MULTILINE)
        if script.startswith("allotment backtest"):
            assert re.match(gain, printed), guide
            assert set(re.findall(r'"reason":"(\w+)"', printed)) == {"chosen"}, guide
    placed = terminal.run("cat placed.csv")
    assert (placed.count(",big,"), placed.count(",small,")) == (32, 8)

    printed = terminal.run("".join(blocks((ROOT / f"docs/guides/{RECIPES}.md").read_text())))
    assert re.findall(r'"reason":"(\w+)"', printed) == ["chosen", "exhausted", *["chosen"] * 4]
    assert 18_000 <= float(re.search(r'"retry_after_seconds":([\d.]+)', printed)[1]) + 60 <= 18_360
    assert re.findall(r"has ([\d,]+) left", printed) == ["25", "25", "0", "2,000"]
    assert "call-7: settled; value 1; use usd=0.4" in printed

    opening = blocks((ROOT / "docs/reference/command-line.md").read_text())[0]
    assert "weekend" in terminal.run(f"cd ../..\n{opening}")
