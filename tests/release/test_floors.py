import re

import pytest

from benchmarks.speed.figures import FLOORS, Figure, verdict
from tests.support.paths import ROOT


@pytest.mark.parametrize(
    ("bound", "floor", "measured", "is_missed", "status"),
    [
        ("at least", 1.5, 2, False, 0),
        ("at least", 1.5, 1.6, True, 0),
        ("at least", 1.5, 1.4, True, 1),
        ("at most", 2.5, 2.4, True, 0),
        ("at most", 2.5, 2.6, True, 1),
    ],
)
def test_only_a_regression_fails_and_a_missed_target_is_printed(
    monkeypatch, capsys, bound, floor, measured, is_missed, status
):
    monkeypatch.setitem(FLOORS, "rate", floor)
    assert verdict([Figure("rate", [measured], bound, 2), Figure("a note", [0])]) == status
    assert ("| rate |" in capsys.readouterr().out.partition("Regressions")[0]) == is_missed


def test_each_floor_is_of_a_figure_in_the_docs():
    titles = re.findall(r"^\| (.+?) \|", (ROOT / "docs/reference/speed.md").read_text(), re.MULTILINE)
    assert set() < set(FLOORS) <= set(titles)
