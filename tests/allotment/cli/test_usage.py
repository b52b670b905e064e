import re
import subprocess
import sys
from dataclasses import fields
from importlib.metadata import version
from typing import get_args

import pytest

from allotment.cli import exits, flags, main
from allotment.cli.usage import COMMANDS
from allotment.inputs.recipe import Recipe
from api.formats.readers import ReadOptions
from service.core import spec
from tests.support.paths import ROOT

HEAVY = {"numpy", "scipy", "httpx", "redis", "fastapi", "rich", "duckdb", "pydantic"}


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_loads_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "allotment", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=ROOT, check=True)
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "argparse" in loaded
    assert loaded & HEAVY == ({"pydantic"} if command == "serve" else set())  # its flags are a model's fields
    assert done.stdout.startswith(f"usage: allotment {command}")


def test_the_flags_are_the_services_own():
    own = {
        "problem": spec.Problem,
        "mode": spec.Mode,
        "on_exhaustion": spec.OnExhaustion,
        "clock": spec.Clock,
    }
    own |= {name: get_args(field.annotation)[0] for name, field in ReadOptions.model_fields.items()}
    assert {name: set(get_args(kind)) for name, kind in own.items() if get_args(kind)} == {
        name: set(choices) for name, choices in flags.CHOICES.items()
    }
    assert list(flags.READ_OPTIONS) == list(ReadOptions.model_fields)
    assert list(flags.RECIPE) == [each.name for each in fields(Recipe)]


def test_the_version_and_a_misspelt_command(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"allotment {version('allotment')}\n"
    with pytest.raises(SystemExit):
        main(["backtset"])
    assert "did you mean 'backtest'?" in capsys.readouterr().err


def test_no_advice_of_the_service_reaches_the_command_line_as_an_http_verb():
    sources = "".join(path.read_text() for path in ROOT.glob("service/**/*.py"))
    advice = re.findall(
        r'^[^#\n]*?(?<!")"([^"\n]*\b(?:PATCH|POST|PUT|DELETE) [^"\n]*)"(?!")', sources, re.MULTILINE
    )
    left = [text for text in map(exits.in_commands, advice) if re.search("PATCH|POST|PUT|DELETE", text)]
    assert len(advice) > 10
    assert all("quote" in text or "survey" in text for text in left), left  # no command makes those
