from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from service.black_boxes import black_box, krtv
from service.core.coins import request_keys
from service.core.errors import Invalid
from service.core.spec import Resource
from service.policy.policy import Policy
from tests.support.paper import batch_of, flexible_first, offer, period, rising_values, spec_of, trained_on

PRICING = {"algorithm": "exponential_pricing", "opt_estimate": 100.0, "epsilon": 0.2}
BOXES = {
    "resolve": {"algorithm": "resolve", "mode": "independent"},
    "resolve strict": {"algorithm": "resolve"},
    "krtv": {"algorithm": "krtv", "mode": "independent"},
    "krtv strict": {"algorithm": "krtv"},
    "pricing": PRICING | {"mode": "independent"},
    "pricing strict": PRICING,
    "experts balancing": {"algorithm": "experts", "problem": "load_balancing", "mode": "independent"},
    "experts balancing strict": {"problem": "load_balancing"},
    "experts packing strict": {"problem": "packing_covering"},
}
OURS = [name for name in BOXES if "resolve" not in name]


def scores_of(spec, trained, requests, position):
    keys = request_keys([replace(request, id=str(k)) for k, request in enumerate(requests)], 0)
    histories = Policy(spec, trained.arrays).histories
    return histories.scores(batch_of(requests, spec), np.full(len(requests), position), keys)


def assert_replays(spec, trained):
    simulation, first = trained.simulation, trained.simulation.run.first_position
    seen = simulation.tempered.batch
    positions = np.arange(len(seen))
    scores = Policy(spec, trained.arrays).histories.scores(seen, positions, simulation.keys)
    assert seen.best(scores.score)[first:].tolist() == simulation.run.decisions[first:].tolist()


@pytest.mark.parametrize("box", BOXES)
def test_each_simulated_decision_is_the_best_score_at_its_own_position(box):
    rng = np.random.default_rng(3)
    samples = [
        offer(
            *[
                (rng.integers(4), {n: rng.choice([0.3, 1.0]) for n in "abc" if rng.random() < 0.6})
                for _ in range(k)
            ]
        )
        for k in rng.integers(4, size=150)
    ]
    covers = {"min": 10} if "packing" in box else {}
    spec = spec_of(150, {"a": 20, "b": {"max": 30} | covers, "c": covers}, **BOXES[box])
    trained = trained_on(spec, samples)
    assert_replays(spec, trained)
    assert (trained.simulation.run.decisions >= 0).sum() > 20


amounts = st.sampled_from([0.0, 1e-9, 0.5, 1.0, 7.0, 1e15])
values = st.sampled_from([-1e300, -1.0, 0.0, 1e-300, 1.0, 2.0, 1e300])
requests = st.lists(st.tuples(values, st.dictionaries(st.sampled_from("abc"), amounts)), max_size=3)
limits = st.sampled_from([{}, {"max": 0}, {"max": 1e-9}, {"max": 90, "max_use": 0.5}, {"max": 10**15}])


@pytest.mark.parametrize("box", OURS)
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    samples=st.lists(requests, min_size=1, max_size=5),
    live=st.lists(requests, min_size=1, max_size=3),
    resources=st.fixed_dictionaries(dict.fromkeys("abcd", limits)),
    horizon=st.sampled_from([1, 5, 40]),
)
def test_any_valid_input_is_decided_without_a_numerical_fault(box, samples, live, resources, horizon):
    if "packing" in box:
        resources = resources | {"c": {"min": 3}}
    if "pricing" in box:  # budgets that it can start with
        resources = {
            name: r if r.get("max") in (None, 0) else {"max": 900, "max_use": 0.5}
            for name, r in resources.items()
        }
    spec = spec_of(horizon, resources, **BOXES[box])
    trained = trained_on(spec, [offer(*options) for options in samples])
    assert_replays(spec, trained)
    live = [offer(*options) for options in live]
    price, score = scores_of(spec, trained, live, len(samples) - 1)
    assert not np.isnan(price).any()
    assert (score < np.inf).all()
    if spec.serves_all:
        assert np.isfinite(score).all()
    else:
        assert (score[batch_of(live, spec).value <= 0] == -np.inf).all()


@pytest.mark.parametrize("box", OURS)
def test_histories_do_not_grow_with_samples_times_resources(box):
    names = [f"r{j}" for j in range(400)]
    spec = spec_of(150, dict.fromkeys(names, 50), **BOXES[box])
    histories = trained_on(spec, rising_values(np.random.default_rng(0), 150, names)).simulation.run.histories
    assert sum(array.size for array in histories.values()) < 15 * (150 + 400)


@pytest.mark.parametrize(
    ("stated", "code", "advice"),
    [
        ({"algorithm": "krtv", "problem": "load_balancing"}, "unsuitable_algorithm", "experts"),
        (PRICING | {"problem": "packing_covering"}, "unsuitable_algorithm", "resolve"),
        ({"algorithm": "experts"}, "unsuitable_algorithm", "krtv"),
        (
            {"algorithm": "experts", "problem": "packing_covering", "mode": "independent"},
            "unsuitable_algorithm",
            "resolve",
        ),
        ({"algorithm": "exponential_pricing"}, "missing_opt_estimate", "krtv"),
        ({"epsilon": 0.5}, "budget_too_small", "below 0.5"),
    ],
)
def test_an_unsuitable_spec_is_told_what_would_work(stated, code, advice):
    spec = spec_of(10, {"a": 5}, **stated)
    with pytest.raises(Invalid, match=advice) as refusal:
        black_box(spec.algorithm).check(spec)
    assert refusal.value.code == code


def test_pricing_names_a_budget_and_an_epsilon_that_would_let_it_start():
    samples = [offer((1, {"a": 1.0}))] * 20
    with pytest.raises(
        Invalid, match=r"max above 22\.2222, or an epsilon between 0\.1382 and 0\.3618"
    ) as refusal:
        trained_on(spec_of(20, {"a": 10}, opt_estimate=5), samples)
    assert refusal.value.code == "budget_too_small"
    trained_on(spec_of(20, {"a": 22.23}, opt_estimate=5), samples)
    trained_on(spec_of(20, {"a": 10}, opt_estimate=5, epsilon=0.139), samples)


def test_krtv_states_its_sample_limit():
    with pytest.raises(Invalid, match="at most 10,000 samples"):
        trained_on(spec_of(10, {"a": 5}), [offer()] * (krtv.MAX_SAMPLES + 1))


@pytest.mark.parametrize("box", ["krtv strict", "pricing strict"])
def test_a_strict_simulation_stays_within_its_scaled_budget(box):
    spec = spec_of(400, {"a": 100}, **BOXES[box])
    simulation = trained_on(spec, [offer((1e3 + t, {"a": 1.0})) for t in range(200)]).simulation
    used = simulation.shuffled.total_use(simulation.run.decisions, 1)[0]
    assert 0 < used <= 0.5 * (1 - 2 * spec.epsilon) * 100


@pytest.mark.parametrize("box", ["krtv", "pricing"])
def test_the_simulated_budget_left_binds_only_in_strict_mode(box):
    samples = [offer((1e6, {"a": 1.0}))] * 60
    for name, expected in ((box, True), (f"{box} strict", False)):
        spec = spec_of(60, {"a": 20, "b": 50}, **BOXES[name])
        live = [offer((1e90, {"a": 1.0 if box == "pricing" else 19.9}))]
        assert np.isfinite(scores_of(spec, trained_on(spec, samples), live, 59).score[0]) == expected


@pytest.mark.parametrize("box", ["krtv", "pricing"])
def test_lesser_options_are_ranked_while_they_are_worthwhile(box):
    spec = spec_of(60, {"a": 20, "b": 20}, **BOXES[box])
    trained = trained_on(spec, rising_values(np.random.default_rng(0), 60, "ab"))
    score = scores_of(
        spec, trained, [offer((500, {"a": 1.0}), (900, {"b": 1.0}), (1e-6, {"a": 1.0}))], 50
    ).score
    assert score[1] > score[0] > score[2] == -np.inf


@pytest.fixture(scope="module")
def tied():
    spec = spec_of(200, {"a": 80}, algorithm="krtv", mode="independent")
    return spec, trained_on(spec, [offer((7, {"a": 1.0}))] * 200)


def test_krtv_shares_a_budget_fairly_among_equal_requests(tied):
    price, score = scores_of(*tied, [offer((7, {"a": 1.0}))] * 300, 190)
    assert np.isfinite(score).mean() == pytest.approx(0.4, abs=0.1)
    assert price == pytest.approx(7, rel=1e-3)


def test_krtv_solves_for_the_request_itself_not_at_a_cached_price(tied):
    small, large = scores_of(*tied, [offer((8, {"a": 1.0})), offer((800, {"a": 100.0}))], 190).price
    assert (small, large) == pytest.approx((7, 8), rel=1e-3)


def test_krtv_answers_alike_in_any_order_and_from_any_thread(tied):
    spec, trained = tied
    histories, request = Policy(spec, trained.arrays).histories, batch_of([offer((7, {"a": 1.0}))], spec)

    def answer(position):
        return np.concatenate(
            histories.scores(request, np.array([position]), np.array([position], np.uint64))
        )

    in_order = [answer(position) for position in range(0, 200, 3)]
    with ThreadPoolExecutor(4) as threads:
        assert np.array_equal(list(threads.map(answer, range(198, -1, -3)))[::-1], in_order)


@pytest.mark.parametrize("box", ["krtv strict", "pricing strict"])
def test_a_resource_added_later_is_on_sale_and_one_cut_to_zero_is_not(box):
    spec = spec_of(60, {"a": 30, "b": 30}, **BOXES[box])
    trained = trained_on(spec, rising_values(np.random.default_rng(0), 60, "ab"))
    today = spec_of(60, {"a": 0, "b": 30, "new": 30}, **BOXES[box])
    score = scores_of(today, trained, [offer((99, {"a": 1.0})), offer((1, {"new": 1.0}))], 20).score
    assert np.isfinite(score).tolist() == [False, True]


@pytest.mark.parametrize("known_at_training", [False, True])
def test_a_machine_without_a_history_gets_an_even_share(known_at_training):
    spec = spec_of(900, {f"m{j}": {} for j in range(3 + known_at_training)}, problem="load_balancing")
    trained = trained_on(spec, flexible_first(900, 3))
    today = replace(spec, resources=spec.resources | {"m3": Resource()})
    live = [offer(*[(0, {f"m{j}": 1.0}) for j in range(4)])] * 900
    assert period(today, trained, live).used[3] / 900 == pytest.approx(0.25, abs=0.05)


def test_experts_use_a_budget_of_zero_only_as_a_last_resort():
    spec = spec_of(50, {"shut": 0, "open": 10}, problem="packing_covering")
    samples = [offer((0, {"shut": 1e-9}), (0, {"open": 1.0}))] * 49 + [offer((0, {"shut": 1.0}))]
    assert period(spec, trained_on(spec, samples), samples).used.tolist() == [1, 49]


def test_experts_forget_the_first_half_at_the_restart():
    spec = spec_of(100, {"busy": {}, "idle": {}}, **BOXES["experts balancing"])
    trained = trained_on(spec, [offer((0, {"busy": 1.0, "idle": 0.0}))] * 100)
    job = [offer((0, {"busy": 1.0}), (0, {"idle": 1.0}))]
    before, after = (np.divide(*scores_of(spec, trained, job, position).price) for position in (49, 50))
    assert (before, after) == pytest.approx((1.2 ** (49 / 2), 1))
