"""The demo and the examples, run as a user would run them."""

import json
import re
import subprocess
import sys

import pytest

from tests.support.paths import ROOT
from tests.support.service import clean_environment

EXAMPLES = ROOT / "examples"


def run(*arguments, cwd=None, **variables):
    command, environment = [sys.executable, *arguments], clean_environment(**variables)
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture
def figures_of(service):
    """The numbers that an example prints. Its allocator is deleted afterwards."""

    def names():
        return {one["name"] for one in service.http.get("/v1/allocators?limit=1000").json()["allocators"]}

    def figures(example):
        printed = run(EXAMPLES / example, ALLOTMENT_URL=service.url, NO_PROXY="127.0.0.1")
        return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", printed.replace(",", ""))]

    before = names()
    yield figures
    for name in names() - before:
        service.http.delete(f"/v1/allocators/{name}")


def test_the_hotel_earns_more_than_first_come_first_served(figures_of):
    earned, greedy, nights = figures_of("hotel_nights.py")
    assert earned > 1.1 * greedy
    assert nights == 3


def test_the_advertisers_get_their_minimums_to_within_a_percent(figures_of):
    figures = figures_of("ad_delivery.py")
    assert len(figures) == 6
    assert all(delivered >= 0.99 * owed for delivered, owed in zip(figures[::2], figures[1::2], strict=True))


def test_llm_calls_use_both_models_and_nearly_all_of_the_budget(figures_of):
    large, small, refused, spent, budget = figures_of("llm_routing.py")
    assert min(large, small) > 10 * max(refused, 1)
    assert 0.9 * budget < spent < 1.01 * budget


def test_jobs_finish_sooner_than_by_earliest_finish(figures_of):
    makespan, greedy = figures_of("job_placement.py")
    assert makespan < 0.9 * greedy


def test_the_demo_compares_every_mode_and_leaves_nothing_behind(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    # The user's own settings must not reach the demo's server; this one would keep it from starting.
    found = json.loads(
        run("-m", "allotment", "demo", "--json", cwd=folder, TMPDIR=str(folder), ALLOTMENT_WORKERS="0")
    )
    ratios = {name: result["ratio"] for name, result in found["results"].items()}
    assert ratios["greedy"] < min(ratios["strict"], ratios["independent"])
    assert max(ratios["strict"], ratios["independent"]) < ratios["paced"] <= 1
    assert list(folder.iterdir()) == []
