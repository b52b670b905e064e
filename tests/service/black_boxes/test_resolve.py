import numpy as np
import pytest
from msgspec import structs

from service.black_boxes import resolve
from service.core.request import Request
from service.paper.algorithm1_simulate import scaled_problem
from service.policy.policy import Policy
from service.replay.ledger import Ledger
from service.replay.playing import play
from service.solvers import lp
from service.solvers.dual import Dual
from tests.support.paper import (
    batch_of,
    offer,
    optimum,
    period,
    ranking_of,
    rising_values,
    spec_of,
    trained_on,
)

NAMES = ["a", "b", "c"]
LIMITS = {
    "allocation": dict.fromkeys(NAMES, 60),
    "packing_covering": {"a": {"min": 250}, "b": {"max": 120}, "c": {}},
    "load_balancing": {name: {} for name in NAMES},
}
MODES = ["strict", "independent", "paced"]


def spec_for(problem, mode="independent", horizon=600, **stated):
    return spec_of(horizon, LIMITS[problem], problem=problem, mode=mode, algorithm="resolve", **stated)


def traffic(seed, count=600):
    rng = np.random.default_rng(seed)
    return [
        offer(
            *[
                (rng.uniform(0.1, 1), {name: rng.uniform(0.5, 1.5)})
                for name in rng.permutation(NAMES)[:2].tolist()
            ]
        )
        for _ in range(count)
    ]


def decided(spec, samples, live):
    return play(Policy(spec, trained_on(spec, samples).arrays), Ledger(spec), live)


@pytest.mark.parametrize("mode", ["strict", "independent"])
@pytest.mark.parametrize("problem", LIMITS)
def test_the_simulation_decides_each_sample_as_its_history_would(problem, mode, monkeypatch):
    monkeypatch.setattr(resolve, "CHUNK_USES", 500)
    spec = spec_for(problem, mode)
    simulation = trained_on(spec, traffic(0)).simulation
    shuffled, histories = simulation.shuffled, resolve.restore(spec, simulation.run.histories)
    scores = histories.scores(shuffled, np.arange(len(shuffled)), simulation.keys)
    assert shuffled.best(scores.score).tolist() == simulation.run.decisions.tolist()


@pytest.mark.parametrize("position", [0, 150, 450, 500])
@pytest.mark.parametrize("problem", LIMITS)
def test_a_history_knows_nothing_of_its_own_sample_or_later_ones(problem, position):
    spec = spec_for(problem, "strict")
    keys, probes = np.arange(600, dtype=np.uint64), batch_of(traffic(1, 50), spec)

    def scores(samples, at):
        setup = scaled_problem(spec, 600, np.ones(3))
        run = resolve.simulate(setup, batch_of(samples, spec), keys, lambda share: None)
        return resolve.restore(spec, run.histories).scores(probes, np.full(50, at), keys[:50]).score.tolist()

    altered = traffic(0)[:position] + [offer((1e3, {"b": 9.0}))] * (600 - position)
    assert scores(altered, position) == scores(traffic(0), position)
    assert scores(altered, 599) != scores(traffic(0), 599)


def test_in_strict_mode_the_simulated_budget_left_binds_samples_and_live_requests():
    spec = spec_of(400, {"a": 10}, algorithm="resolve")
    simulation = trained_on(spec, [offer((0, {"a": 1.0}))] * 400).simulation
    assert simulation.shuffled.total_use(simulation.run.decisions, 1) == [9]
    histories = resolve.restore(spec, simulation.run.histories)
    live = batch_of([offer((1e6, {"a": 1.0}))] * 2, spec)
    assert np.isfinite(histories.scores(live, np.array([8, 9]), simulation.keys[:2]).score).tolist() == [
        True,
        False,
    ]
    assert [histories.posted_prices(position)[0] for position in (8, 9)] == [0, np.inf]


def test_a_preview_earns_most_of_the_optimum_when_values_rise():
    live = rising_values(np.random.default_rng(0), 5000, NAMES)
    spec = spec_of(5000, dict.fromkeys(NAMES, 500), mode="independent")
    assert period(spec, trained_on(spec, live[::4]), live).value > 0.93 * optimum(spec, live)


def test_tied_options_are_split_in_the_proportions_that_the_budgets_need():
    spec = spec_of(4000, {"a": 3000, "b": 1000}, mode="independent", on_exhaustion="skip")
    requests = [offer((1, {"a": 1.0}), (1, {"b": 1.0}))] * 4000
    assert period(spec, trained_on(spec, requests), requests).value > 3900


@pytest.mark.parametrize("problem", LIMITS)
def test_the_dual_bounds_the_optimum_at_any_prices_and_closely_at_its_own(problem):
    spec = spec_for(problem)
    requests = batch_of(traffic(2), spec)
    best = lp.solve(problem, requests, spec.upper, spec.lower).objective
    dual = Dual(problem, requests, spec.upper, spec.lower)
    price = dual.solve(dual.solve(), smoothing=0.002)
    sign = -1 if problem == "load_balancing" else 1
    assert -1e-9 < sign * (dual.bound(price) / best - 1) < 1e-3
    assert sign * dual.bound(price * [0.5, 2, 1]) > sign * best


def test_a_machine_weight_recovers_from_a_start_near_zero():
    spec = spec_for("load_balancing")
    dual = Dual(spec.problem, batch_of(traffic(2), spec), spec.upper, spec.lower)
    assert dual.solve(np.array([1e-9, 1, 1])) == pytest.approx(dual.solve(), abs=0.02)


@pytest.mark.parametrize("mode", ["independent", "paced"])
class TestWhatUsersExpect:
    def test_a_loss_is_never_taken_and_a_free_gain_or_a_clear_one_always(self, mode):
        spec = spec_of(600, {"a": 200, "b": 60, "c": 60, "free": {}}, mode=mode)
        losses = [offer((-1e-9, {}))] * 100
        free = [offer((1e-9, {"free": 1.0}), (0.01, {"b": 50.0}))] * 100
        clear = [offer((100, {"a": 1.0}))] * 100
        taken = [d.option and d.option.id for d in decided(spec, traffic(0), losses + free + clear)]
        assert taken == [None] * 100 + ["o0"] * 200

    @pytest.mark.parametrize("budget", [0, 3])
    def test_an_empty_resource_is_named_and_not_priced_out(self, mode, budget):
        spec = spec_of(100, {"a": 1000, "b": budget}, mode=mode)
        samples, live = [offer((1, {"a": 1.0, "b": 1.0}))] * 100, [offer((5, {"a": 1.0, "b": 1.0}))] * 20
        refusals = decided(spec, samples, live)[budget:]
        assert {(d.reason, d.blocked_by) for d in refusals} == {("exhausted", ("b",))}

    def test_a_budget_of_zero_does_not_make_the_other_resources_look_free(self, mode):
        spec = spec_of(600, {"a": 0, "b": 60}, mode=mode)
        requests = [offer((9, {"a": 1.0}), (t / 600, {"b": 1.0}), t=t) for t in range(600)]
        assert period(spec, trained_on(spec, requests), requests).value > 0.8 * optimum(spec, requests)

    def test_a_new_machine_gets_a_share_and_not_everything(self, mode):
        spec = spec_for("load_balancing", mode)
        arrays = trained_on(spec, [offer(*[(0, {name: 1.0}) for name in NAMES])] * 600).arrays
        grown = spec_of(600, {name: {} for name in [*NAMES, "new"]}, problem="load_balancing", mode=mode)
        ledger = Ledger(grown)
        play(Policy(grown, arrays), ledger, [offer(*[(0, {name: 1.0}) for name in grown.names])] * 600)
        assert 100 < ledger.used[3] < 200

    def test_a_min_that_no_sample_could_serve_is_still_pursued(self, mode):
        spec = spec_of(100, {"a": {}, "b": {"min": 20, "max": 30}}, problem="packing_covering", mode=mode)
        trained = trained_on(spec, [offer((1, {"a": 1.0}), (0, {}))] * 100)
        assert 20 <= period(spec, trained, [offer((1, {"a": 1.0}), (0, {"b": 1.0}))] * 100).used[1] <= 30

    @pytest.mark.parametrize("problem", LIMITS)
    def test_units_of_value_and_of_use_do_not_matter(self, mode, problem):
        def choices(value_unit, use_unit):
            units = (
                dict.fromkeys(NAMES, use_unit)
                if problem == "load_balancing"
                else {"a": use_unit, "b": 1, "c": 1}
            )
            limits = {name: r if isinstance(r, dict) else {"max": r} for name, r in LIMITS[problem].items()}
            limits = {name: {k: v * units[name] for k, v in r.items()} for name, r in limits.items()}
            samples, live = (
                [
                    offer(
                        *[
                            (o.value * value_unit, {n: a * units[n] for n, a in o.use.items()})
                            for o in r.options
                        ]
                    )
                    for r in traffic(seed)
                ]
                for seed in (0, 1)
            )
            spec = spec_of(600, limits, problem=problem, mode=mode)
            return np.array([d.option.id if d.option else "" for d in decided(spec, samples, live)])

        usual = choices(1, 1)
        assert (choices(1e6, 1) == usual).mean() > 0.98
        assert (choices(1e-6, 1e6) == usual).mean() > 0.98


ODD_SAMPLES = {
    "one sample": [offer((1, {"a": 1.0}))],
    "no options": [Request([])] * 5,
    "no use": [offer((1, {}), (2, {"a": 0.0}))] * 5,
    "zero values": [offer((0, {"a": 1.0}), (0, {"b": 1.0}))] * 40,
    "negative values": [offer((-1, {"a": 1.0}), (-2, {"b": 1.0}))] * 40,
    "huge values": [offer((1e100, {"a": 1e-9}), (-1e100, {"b": 1e15}))] * 40,
    "tiny values": [offer((1e-300, {"a": 1e15}), (2e-300, {"b": 1e-9}))] * 40,
    "mixed": [offer((1e-300, {"a": 1.0}), (0, {}))] * 30
    + [offer((1e100, {"a": 1.0, "b": 2.0})), Request([])] * 5,
}


@pytest.mark.parametrize("horizon", [1, 10**9])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("problem", LIMITS)
def test_odd_input_gets_finite_prices_and_every_option_is_ranked_where_all_are_served(problem, mode, horizon):
    limits = {"a": {"max": 2, "min": int(problem == "packing_covering")}, "b": 0, "c": {}, "absent": 5}
    spec = spec_of(horizon, limits, problem=problem, mode=mode, algorithm="resolve", burn_in=0.0)
    odd = [*(r for samples in ODD_SAMPLES.values() for r in samples[-2:]), offer((1, {"c": 1.0}))]
    live = [structs.replace(each, progress=k / (len(odd) - 1)) for k, each in enumerate(odd)]
    for samples in ODD_SAMPLES.values():
        policy = Policy(spec, trained_on(spec, samples).arrays)
        ranking = ranking_of(policy, spec, live, Ledger(spec).view())
        assert np.isfinite(ranking.price).all()
        assert len(ranking.ranked) == len(ranking.priced.value) or not spec.serves_all
        assert ranking.price[-1] == 0 or problem == "load_balancing"


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("problem", LIMITS)
def test_an_allocator_without_resources_takes_the_best_option(problem, mode):
    spec = spec_of(10, {}, problem=problem, mode=mode, algorithm="resolve")
    requests = [offer((1, {}))] * 3
    assert period(spec, trained_on(spec, requests), requests).value == 3


def test_progress_is_reported_up_to_the_end():
    spec, shares = spec_for("allocation"), []
    setup = scaled_problem(spec, 600, np.ones(3))
    resolve.simulate(setup, batch_of(traffic(0), spec), np.arange(600, dtype=np.uint64), shares.append)
    assert len(shares) > 3
    assert shares == sorted(shares)
    assert shares[-1] == 1
