import json
import os
import re
import subprocess
import sys

import pytest

from allotment import backtest
from allotment.cli import main
from benchmarks import quality
from tests.support.backtests import problem_of


@pytest.fixture
def workload(tmp_path):
    spec, samples, live = problem_of("packing_covering")
    paths = [tmp_path / "mine" / name for name in ("spec.json", "samples.ndjson", "live-00.ndjson")]
    paths[0].parent.mkdir()
    for path, lines in zip(paths, ([spec], samples, live), strict=True):
        path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return list(map(str, paths))


def test_the_command_and_the_function_agree_on_files_and_on_data(workload, capsys):
    assert main(["backtest", *workload, "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)
        == backtest(*workload)
        == backtest(*problem_of("packing_covering"))
    )


def test_a_csv_log_becomes_a_table_and_a_report(tmp_path, capsys):
    spec, log, report = tmp_path / "spec.json", tmp_path / "log.csv", tmp_path / "report.html"
    spec.write_text(json.dumps({"horizon": 4, "resources": {"seat\x1b[2J": 2}}))
    log.write_text("value,seat\x1b[2J,guest\n1,1,Al\n2,1,Bo\n3,1,Cy\n4,1,Di\n")
    assert main(["backtest", str(spec), str(log), "--p", "0.25", "--seed", "3", "--report", str(report)]) == 0
    out, err = capsys.readouterr()
    assert "4 requests in 1 period, 1 sample, seed 3\nHindsight optimum: 7 (exact LP)" in out
    assert ["greedy", "3", "42.9%"] in [line.split()[:3] for line in out.splitlines()]
    assert "tuned in hindsight" in out
    assert "with a max of 2.2, not 2: 0.4 (5.7%) more" in out
    assert "guest" in err
    assert "\x1b" not in out + err
    assert report.read_text(encoding="utf-8").startswith("<!doctype html>")


def test_the_report_is_written_though_the_reader_of_the_output_has_gone(workload, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-um", "allotment", "backtest", *workload, "--only", "greedy"]
    done = subprocess.run([*command, "--report", tmp_path / "r.html"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, b"Error" in done.stderr) == (141, False)
    assert (tmp_path / "r.html").read_text(encoding="utf-8").endswith("</html>\n")


def test_a_log_in_which_all_fitted_gets_no_commands_to_serve_it(tmp_path, capsys):
    assert (
        main(["backtest", log_of(tmp_path / "log.csv", 1), "--max", "seat=100", "--only", "paced,greedy"])
        == 0
    )
    out = capsys.readouterr().out
    assert out.startswith("Every request fitted")
    assert "allotment create" not in out


def test_a_report_never_overwrites_a_log(workload, capsys):
    assert main(["backtest", *workload, "--report", workload[2]]) == 1
    assert "one of the inputs" in capsys.readouterr().err


def test_a_long_run_shows_its_progress(workload, capsys, monkeypatch):
    monkeypatch.setattr("allotment.cli.backtest.PROGRESS_LINE_EVERY_SECONDS", 0)
    assert main(["backtest", *workload, "--json", "--only", "greedy"]) == 0
    assert capsys.readouterr().err.endswith("Backtesting: 100%\n")


def test_the_quality_table_holds_the_backtests_figures(workload, tmp_path, capsys):
    quality.main([str(tmp_path), "--seeds", "1"])
    table = capsys.readouterr().out
    spec, samples, live = problem_of("packing_covering", seed=0)
    for name, result in backtest(spec, samples, live)["results"].items():
        tuned = ", tuned" if result["tuned_step"] else ""
        assert f"| `{name}`{tuned} | {result['ratio']:.1%} ({result['undelivered_share']:.1%}) |" in table


def log_of(path, days, order=1):
    """Dear requests come late in each day."""
    times = [(day * 100 + k) * 864 for day in range(days) for k in range(100)]
    rows = [f"{1_900_022_400 + time},{1 + time % 86_400 // 864},1\n" for time in times[::order]]
    path.write_text("time,value,seat\n" + "".join(rows))
    return str(path)


def test_it_opens_with_a_verdict_and_the_commands_that_serve_it(tmp_path, capsys):
    log = log_of(tmp_path / "log.csv", 3)
    flags = ["--max", "seat=20", "--window", "day", "--seed", "1", "--only", "paced,greedy"]
    assert main(["backtest", log, *flags, "--split", "2030-03-20"]) == 0
    verdict, _, _, _, create, train, *_ = capsys.readouterr().out.splitlines()
    earned = re.fullmatch(
        r"The best mode, paced, earns (\S+), which is (\S+) .* first come, first served\.", verdict
    )
    assert int(earned[1].replace(",", "")) - int(earned[2].replace(",", "")) == sum(range(1, 21))
    assert create.strip() == "allotment create mine --max seat=20 --window day --mode paced"
    assert train.strip() == f"allotment train mine {log}"


def test_a_split_needs_no_horizon_however_it_divides_the_log(tmp_path):
    log = log_of(tmp_path / "log.csv", 10)
    for split in ("2030-03-20", "2030-03-26"):
        found = backtest({"resources": {"seat": 40}, "seed": 1}, log, split=split, only=["paced"])
        assert found["results"]["paced"]["ratio"] > 0.9


def test_a_log_that_is_newest_first_is_played_by_its_times(tmp_path):
    spec, past = {"resources": {"seat": 20}, "seed": 1}, log_of(tmp_path / "past.csv", 1)
    forwards, backwards = (backtest(spec, past, live) for live in (past, log_of(tmp_path / "new.csv", 1, -1)))
    assert backwards["results"] == forwards["results"]
    assert any("played by their times" in warning for warning in backwards["warnings"])


def test_swapped_and_misspelt_files_get_the_cure(workload, capsys):
    spec, samples, live = workload
    assert main(["backtest", samples, spec, live]) == 1
    assert f"allotment backtest {spec} {samples} {live}" in capsys.readouterr().err
    assert main(["backtest", spec, samples.replace("samples.", "sample.")]) == 1
    assert f"did you mean {samples}?" in capsys.readouterr().err
