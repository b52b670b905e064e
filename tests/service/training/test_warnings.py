import numpy as np
import pytest

from tests.support.paper import offer, period, rising_values, spec_of, trained_on

EITHER = [offer((1, {"a": 1.0}), (2, {"b": 1.0}))] * 200


def warnings_of(horizon, resources, samples, mode="independent", **stated):
    return trained_on(spec_of(horizon, resources, mode=mode, **stated), samples).report["warnings"]


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        ("allocation", {"max": 50, "max_use": 1}),
        ("packing_covering", {"min": 150, "max": 250}),
        ("packing_covering", {"min": 200, "max": 200}),
        ("load_balancing", {}),
    ],
)
@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_healthy_input_gets_no_warning(problem, limit, mode):
    assert warnings_of(400, {"a": limit, "b": limit}, EITHER, mode, problem=problem) == []


@pytest.mark.parametrize("mode", ["strict", "independent", "paced"])
def test_a_min_out_of_reach_is_named_with_its_gap_and_still_pursued(mode):
    spec = spec_of(400, {"a": {"min": 500}, "b": {"max": 900}}, problem="packing_covering", mode=mode)
    trained = trained_on(spec, EITHER)
    [warning] = trained.report["warnings"]
    assert "'a' reaches 400 against 500, 100 short" in warning
    assert "'b'" not in warning
    assert period(spec, trained, EITHER * 2).used[0] > 350


def test_targets_that_can_only_be_reached_one_at_a_time_are_out_of_reach():
    [warning] = warnings_of(400, {"a": {"min": 300}, "b": {"min": 300}}, EITHER, problem="packing_covering")
    assert "'a' reaches 200 against 300" in warning
    assert "'b' reaches 200 against 300" in warning


def test_a_max_that_serving_everyone_must_break_is_named_with_its_excess():
    [warning] = warnings_of(400, {"a": 300}, [offer((1, {"a": 1.0}))] * 200, problem="packing_covering")
    assert "'a' reaches 400 against 300, 100 over" in warning


def test_unused_resources_are_named_in_one_short_warning_that_keeps_names_as_text():
    unused = {f"\x1b[2J{k}" + "x" * 200: 1 for k in range(1000)}
    [warning] = warnings_of(400, {"a": 50, "b": 50, **unused}, EITHER)
    assert "995 more" in warning
    assert len(warning) < 700
    assert warning.isprintable()


def test_stop_is_flagged_where_a_resource_sells_out_early_and_not_where_it_lasts():
    first_half = [offer((1, {"a" if t < 100 else "b": 1.0})) for t in range(200)]
    [warning] = warnings_of(200, {"a": 0, "b": 500}, first_half, on_exhaustion="stop")
    assert "'stop' is likely to end the period early" in warning
    assert "'a'" in warning
    assert warnings_of(200, {"a": 0, "b": 500}, first_half, on_exhaustion="skip") == []
    rising = rising_values(np.random.default_rng(0), 4000, ["a", "b"])
    assert warnings_of(4000, {"a": 1000, "b": 1000}, rising, "strict", algorithm="resolve") == []


def test_a_sample_larger_than_the_declared_max_use_is_named():
    [warning] = warnings_of(400, {"a": {"max": 50, "max_use": 0.5}, "b": 50}, EITHER)
    assert "'a' has a use of 1 against 0.5" in warning


def test_samples_without_values_are_flagged():
    [warning] = warnings_of(400, {"a": 50}, [offer((0, {"a": 1.0}))] * 20)
    assert "positive value" in warning


def test_samples_numbered_past_the_horizon_are_flagged():
    [warning] = warnings_of(50, {"a": 10}, [offer((1, {"a": 1.0}), t=t) for t in range(100)])
    assert "50 of 100 samples" in warning
