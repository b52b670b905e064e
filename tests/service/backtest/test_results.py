import json

import pytest

from allotment import backtest
from api.formats.schemas.backtests import BacktestReply
from service.backtest import hindsight
from tests.support.allocators import option, request
from tests.support.backtests import RESOURCES, problem_of

RISING = [request(option(value=value, seat=1)) for value in (1, 2, 3, 4)]
SEATS = {"horizon": 4, "resources": {"seat": 2, "spare": 10, "open": {}}, "seed": 1}
PRICED = ["greedy", "sample_lp", "mirror_descent", "plan_tracking"]


@pytest.mark.parametrize(
    ("problem", "rivals"),
    [
        ("allocation", PRICED),
        ("packing_covering", [*PRICED, "contracts_first"]),
        ("load_balancing", ["greedy", "sample_lp", "exponential_weights"]),
    ],
)
def test_every_mode_and_rival_is_reported_and_none_beats_the_optimum(problem, rivals):
    found = backtest(*problem_of(problem, 100))
    assert BacktestReply.model_validate_json(json.dumps(found, allow_nan=False)).model_dump() == found
    assert {*found["results"], *found["skipped"]} == {
        "strict",
        "independent",
        "paced",
        "learning",
        "cold",
        *rivals,
    }
    assert (found["optimum_kind"], found["infeasible"]) == ("exact", False)
    for name, result in found["results"].items():
        assert (result["tuned_step"] is not None) == (name in (*PRICED[2:], "exponential_weights"))
        if problem == "load_balancing":
            assert result["ratio"] >= 1
        elif name != "strict" and not result["undelivered_share"]:
            assert result["ratio"] <= 1


def test_it_shows_what_was_left_and_when_each_resource_ran_out():
    found = backtest(SEATS, RISING, RISING, only=["greedy"])
    greedy = found["results"]["greedy"]
    assert (found["optimum"], greedy["objective"], greedy["ratio"]) == (7, 3, 3 / 7)
    assert greedy["unused_share"] == 0.5
    left = {name: (one["unused"], one["ran_out_at"]) for name, one in greedy["resources"].items()}
    assert left == {"seat": (0, [0.25]), "spare": (10, [None]), "open": (None, [None])}


def test_each_period_has_fresh_budgets():
    found = backtest(SEATS, RISING, RISING, RISING[::-1], RISING[:1], only=["greedy"])
    greedy = found["results"]["greedy"]
    assert (found["optimum"], greedy["objective"]) == (7 + 7 + 1, 3 + 7 + 1)
    assert greedy["resources"]["seat"]["ran_out_at"] == [0.25, 0.25, None]


def test_timestamps_give_progress_by_the_samples_span_and_not_by_the_logs_own_end():
    def timed(*times):
        return [one | {"time": time} for one, time in zip(RISING, times, strict=True)]

    found = backtest(SEATS, timed(0, 1, 2, 200), timed(500, 590, 595, 600), only=["greedy"])
    assert found["results"]["greedy"]["resources"]["seat"]["ran_out_at"] == [0.45]


def test_an_undelivered_minimum_is_shown():
    spec = {"problem": "packing_covering", "horizon": 4, "resources": {"ad": {"min": 3}}}
    log = [request(option("ad", 1, ad=1), option("exchange", 2))] * 4
    results = backtest(spec, log, log, only=["greedy", "contracts_first"])["results"]
    assert (results["greedy"]["undelivered_share"], results["greedy"]["ratio"]) == (1, 8 / 5)
    assert results["greedy"]["resources"]["ad"]["undelivered"] == 3
    assert (results["contracts_first"]["undelivered_share"], results["contracts_first"]["ratio"]) == (0, 1)


@pytest.mark.parametrize("problem", RESOURCES)
def test_a_long_log_gets_a_tight_bound_that_is_labelled_as_one(problem, monkeypatch):
    exact = backtest(*problem_of(problem), only=[])["optimum"]
    monkeypatch.setattr(hindsight, "EXACT_UP_TO_OPTIONS", 0)
    found = backtest(*problem_of(problem), only=[])
    assert (found["optimum_kind"], found["infeasible"]) == ("bound", False)
    slack = 1 - found["optimum"] / exact if problem == "load_balancing" else found["optimum"] / exact - 1
    assert -1e-9 <= slack < 0.005


@pytest.mark.parametrize("exact_up_to", [0, 1000])
@pytest.mark.parametrize("limits", [{"min": 3}, {"max": 1}])
def test_limits_that_no_plan_can_meet_are_said_plainly(limits, exact_up_to, monkeypatch):
    monkeypatch.setattr(hindsight, "EXACT_UP_TO_OPTIONS", exact_up_to)
    spec = {"problem": "packing_covering", "horizon": 4, "resources": {"a": limits, "b": limits}}
    log = [request(option("a", 1, a=1), option("b", 2, b=1))] * 4
    found = backtest(spec, log, log)
    assert found["infeasible"]
    assert "cannot be met" in found["warnings"][0]
    assert found["results"]["greedy"]["objective"] <= found["optimum"]
    assert {result["ratio"] for result in found["results"].values()} == {None}


@pytest.mark.parametrize("problem", RESOURCES)
@pytest.mark.parametrize("options", [[], [option(value=0)], [option(value=-1, a=0)]])
def test_with_nothing_to_gain_there_is_no_ratio(problem, options):
    log = [request(*options)] * 3
    found = backtest({"problem": problem, "horizon": 3, "resources": {"a": 0}}, log, log)
    assert {result["ratio"] for result in found["results"].values()} == {None}


def test_a_slow_mode_is_skipped_unless_it_is_asked_for(monkeypatch):
    monkeypatch.setattr("service.backtest.modes.QUICK_UP_TO_PROGRAMS", 7)
    assert "8 linear programs" in backtest(SEATS, RISING, RISING)["skipped"]["strict"]
    assert "strict" in backtest(SEATS, RISING, RISING, only=["strict"])["results"]
    assert "strict" in backtest(SEATS | {"mode": "strict"}, RISING, RISING)["results"]


def test_a_mode_that_cannot_run_is_skipped_with_its_reason():
    found = backtest(SEATS | {"opt_estimate": 5}, RISING, RISING)
    assert "exponential_pricing" in found["skipped"]["strict"]
    assert "paced" in found["results"]


def test_only_the_specs_own_mode_takes_its_rule():
    spec, samples, live = problem_of("allocation")
    usual, stopping = (
        backtest(spec | rule, samples, live, only=["independent", "paced", "greedy"])["results"]
        for rule in ({}, {"on_exhaustion": "stop"})
    )
    assert stopping["independent"]["objective"] < usual["independent"]["objective"]
    assert (stopping["paced"], stopping["greedy"]) == (usual["paced"], usual["greedy"])


def test_one_log_yields_a_seeded_preview():
    spec, _, log = problem_of("allocation")
    first, again, other = (
        backtest(spec | {"seed": seed}, log, p=0.25, only=["sample_lp"]) for seed in (1, 1, 2)
    )
    assert (first["samples"], first["requests"]) == (50, 200)
    assert first == again
    assert first["results"] != other["results"]


def test_a_retry_in_the_log_counts_once():
    found = backtest(SEATS, RISING, [RISING[3] | {"id": "x"}] * 2 + RISING[:3], only=["greedy"])
    assert (found["requests"], found["results"]["greedy"]["objective"]) == (4, 5)
    assert "repeat an earlier id" in found["warnings"][0]


def test_progress_rises_to_one():
    shares = []
    backtest(*problem_of("load_balancing", 60), progress=shares.append)
    assert shares == sorted(shares)
    assert (len(shares) > 10, shares[-1]) == (True, 1)


@pytest.mark.parametrize(
    ("inputs", "keywords", "said"),
    [
        ([RISING, [request(option(set=1))]], {}, r"live\[0\]\[0\].*unknown resource 'set'"),
        ([RISING, RISING, []], {}, "period 2: .*none"),
        ([[], RISING], {}, "samples: there are none"),
        ([RISING, [one | {"id": 1} for one in RISING]], {}, r"requests\[1\]: the id '1'"),
        ([RISING], {"p": 0}, "p: must be above 0"),
        ([RISING, RISING], {"p": 0.5}, "p: .*single log"),
        ([RISING], {"only": ["gredy"]}, "no 'gredy'; choose from"),
        ([RISING], {"decimal": "dot"}, "decimal"),
        ([RISING], {"report": "no/such/folder.html"}, "report: cannot write"),
    ],
)
def test_bad_input_names_its_place(inputs, keywords, said):
    with pytest.raises(ValueError, match=said):
        backtest(SEATS, *inputs, **keywords)


def test_a_long_log_with_one_budget_gets_the_exact_optimum():
    values = [1 + (k * 7919) % 1000 for k in range(3000)]
    log = [request(option(value=value, seat=1)) for value in values]
    found = backtest({"horizon": 3000, "resources": {"seat": 500}}, log[:10], log, only=[], processes=1)
    assert (found["optimum"], found["optimum_kind"]) == (pytest.approx(sum(sorted(values)[-500:])), "exact")
