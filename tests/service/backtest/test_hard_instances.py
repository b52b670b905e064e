from functools import partial

import pytest

from benchmarks import hard_instances as benchmark
from service.backtest.hard_instances import grouped_jobs, hypercube, iid_jobs
from tests.support.paper import optimum

SMALL = {
    "hypercube": (partial(hypercube, 3, 4, 2), 0.25),
    "iid": (partial(iid_jobs, 5, 40, 0.1), 1),
    "grouped": (partial(grouped_jobs, 5, 20, 0.3, 4), 0.125),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_papers_closed_form_is_the_lps_optimum(name):
    for seed in range(4):
        instance = SMALL[name][0](seed)
        assert instance.optimum == pytest.approx(optimum(instance.spec(), instance.live))


@pytest.mark.parametrize("name", SMALL)
def test_a_seed_fixes_the_instance_and_its_sample_of_p(name):
    make, p = SMALL[name]
    assert make(1) == make(1) != make(2)
    assert len(make(1).samples) == p * len(make(1).live)


def test_the_choices_that_matter_come_first():
    assert {request.options[0].value for request in hypercube(3, 4, 2, 0).live[: 3 * 4 * 2]} == {2}
    offered = [len(job.options) for job in grouped_jobs(5, 20, 0.3, 4, 0).live]
    assert offered == sorted(offered, reverse=True)
    assert set(offered) == {1, 5}


@pytest.mark.parametrize("construction", benchmark.CONSTRUCTIONS)
def test_the_loss_falls_as_the_budget_grows(construction):
    small, large = (benchmark.measure(construction, root, 1, "strict", seeds=1) for root in (4, 16))
    assert small.budget < large.budget
    assert 0 < large.loss < small.loss


def test_the_benchmark_writes_a_page_that_needs_no_network(tmp_path, capsys):
    benchmark.main(["--output", str(tmp_path / "loss.html"), "--seeds", "1", "--steps", "1"])
    page = (tmp_path / "loss.html").read_text(encoding="utf-8")
    assert "Plotly.newPlot" in page
    assert "<script src" not in page
    assert "| hypercube |" in capsys.readouterr().out
