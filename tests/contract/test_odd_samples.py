"""No single sample sets a price, and a policy that wastes its budget says so."""

import json

import numpy as np
import pytest

from tests.support.allocators import ok, option, request


def rooms(seed, count, worth=1):
    values = np.random.default_rng(seed).uniform(50, 110, count).round(2).tolist()
    return [request(option(value=worth * value, rooms=1), id=id) for id, value in enumerate(values)]


def sold(allocator, samples, **spec):
    report = allocator.create({"rooms": 200}, horizon=1000, **spec).train(samples)
    quote = ok(allocator.post("quotes", {"id": "buyer"}))
    assert not quote["closed"]
    allocator.batch(rooms(1, 1000))
    return allocator.ledger(), " ".join(report["warnings"])


@pytest.mark.parametrize("mode", ["independent", "paced"])
def test_a_sample_that_can_never_fit_changes_nothing_and_is_named(new_allocator, mode):
    plain, silence = sold(new_allocator(), rooms(0, 1000), mode=mode)
    group = request(option(value=250 * 120, rooms=250))
    beside, warning = sold(new_allocator(), [*rooms(0, 1000), group], mode=mode)
    assert beside["value"] == pytest.approx(plain["value"], rel=0.02)
    assert (silence, "never fit" in warning, "'rooms'" in warning) == ("", True, True)


@pytest.mark.parametrize("odd", [option(value=25 * 120, rooms=25), option(value=1e9, rooms=20)])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_large_sample_among_few_does_not_take_the_budget(allocator, odd, copies):
    ledger, warning = sold(allocator, rooms(0, 99) + [request(odd)] * copies)
    assert ledger["accepted"] > 100
    assert "samples[99]" in warning


@pytest.mark.parametrize("mode", ["independent", "paced"])
@pytest.mark.parametrize("worth_of_a", [1, 2])
def test_a_min_out_of_reach_does_not_starve_one_within_reach(allocator, mode, worth_of_a):
    targets = {"a": {"min": 1400, "max": 1400}, "b": {"min": 100, "max": 100}}
    impressions = [request(option("a", worth_of_a, a=1), option("b", 1, b=1))] * 1000
    allocator.create(targets, horizon=1000, problem="packing_covering", mode=mode)
    assert "'a' reaches 900 against 1,400" in allocator.train(impressions)["warnings"][0]
    allocator.batch([each | {"id": id} for id, each in enumerate(impressions)])
    assert (allocator.used("a"), allocator.used("b")) == pytest.approx((900, 100), rel=0.1)


@pytest.mark.parametrize("problem", ["allocation", "packing_covering", "load_balancing"])
@pytest.mark.parametrize("tiny", [1e-35, 1e-170])
def test_samples_are_rounded_as_live_amounts_are(new_allocator, problem, tiny):
    def prices(amount):
        allocator = new_allocator().create({"a": 1e-8, "b": 5}, problem=problem, mode="paced")
        allocator.train([request(option("a", 1 + k, a=amount), option("b", 1, b=1)) for k in range(50)])
        return [each["price"] for each in ok(allocator.get("resources"))["resources"]]

    assert prices(tiny) == prices(1e-9)
    assert None not in prices(tiny)


def test_a_request_whose_lp_cannot_be_solved_fails_nobody(allocator):
    rng = np.random.default_rng(0)
    samples = [
        request(
            option(
                value=round(rng.uniform(1, 10), 2), **{name: round(rng.uniform(0.5, 2), 2) for name in names}
            )
        )
        for names in rng.choice(["a", "b", "ab"], 100)
    ]
    allocator.create({"a": 1000, "b": 1000}, horizon=1000, mode="strict").train(samples)
    absurd = [
        request(option(value=10.0**power, a=1e10, b=1e10), id=f"{power}/{k}")
        for power in (19, 21)
        for k in range(40)
    ]
    *refusals, last = allocator.batch([*absurd, request(option(value=5), id="free")])
    assert ({each["option"] for each in refusals}, last["reason"]) == ({None}, "chosen")


def test_a_guarantee_ends_when_the_spec_changes(allocator):
    allocator.create({"a": 100_000}, horizon=20, mode="strict")
    assert allocator.train([request(option(a=1))] * 20)["guarantee"]["applies"]
    assert allocator.patch(horizon=20)["policy"]["guarantee"]["applies"]
    guarantee = allocator.patch(resources={"a": 3})["policy"]["guarantee"]
    assert (guarantee["applies"], "changed" in guarantee["detail"]) == (False, True)


def test_no_guarantee_covers_a_min_that_the_samples_cannot_reach(allocator):
    allocator.create({"a": {"min": 10**6}}, mode="strict", problem="packing_covering")
    assert not allocator.train([request(option(a=1))] * 100)["guarantee"]["applies"]


@pytest.mark.parametrize("algorithm", ["krtv", "resolve"])
def test_a_simulated_budget_that_nothing_fits_is_reported_with_its_cure(allocator, algorithm):
    allocator.create({"rooms": 50}, horizon=1000, mode="strict", algorithm=algorithm)
    (warning,) = allocator.train(rooms(0, 20))["warnings"]
    assert "refuse 100%" in warning
    assert "Send more samples" in warning


@pytest.mark.parametrize("mode", ["independent", "paced", "strict"])
@pytest.mark.parametrize("evidence", ["none", "progress", "last period"])
def test_the_status_says_when_the_horizon_is_far_too_large(allocator, mode, evidence):
    allocator.create({"rooms": 200}, horizon=100_000, mode=mode, algorithm="resolve").train(rooms(0, 1000))
    assert allocator.status().get("warnings", []) == []
    stated = [{"progress": k / 1000} if evidence == "progress" else {} for k in range(500)]
    allocator.batch([each | more for each, more in zip(rooms(1, 500), stated, strict=True)])
    if evidence == "last period":
        ok(allocator.post("periods", {"period": 2}))
    assert "horizon" in json.dumps(allocator.status().get("warnings"))


@pytest.mark.parametrize("mode", ["independent", "paced"])
@pytest.mark.parametrize(("worth", "warned"), [(1, False), (0.6, True), (2, True)])
def test_the_status_says_when_spend_shows_that_the_samples_no_longer_fit(allocator, mode, worth, warned):
    allocator.create({"rooms": 1000}, horizon=5000, mode=mode).train(rooms(0, 5000))
    allocator.batch(rooms(1, 1000, worth))
    assert ["no longer fit" in each for each in allocator.status()["warnings"]] == [True] * warned


@pytest.mark.parametrize(
    ("evidence", "warned"), [("none", True), ("short", True), ("whole", False), ("progress", False)]
)
def test_the_status_says_in_time_when_minimums_rest_on_a_doubtful_horizon(allocator, evidence, warned):
    impression = request(option("ad", 0, ad=1), option("exchange", 1))
    allocator.create({"ad": {"min": 100}}, horizon=400, mode="paced", problem="packing_covering")
    allocator.train([impression] * 400)
    if evidence in ("short", "whole"):
        allocator.batch([impression] * (400 if evidence == "whole" else 200))
        ok(allocator.post("periods", {"period": 2}))
    allocator.batch(
        [impression | ({"progress": k / 400} if evidence == "progress" else {}) for k in range(60)]
    )
    assert ["min of 'ad'" in each and "`progress`" in each for each in allocator.status()["warnings"]] == [
        True
    ] * warned


@pytest.mark.parametrize(("retention", "warned"), [(60, False), (150, True)])
def test_a_retention_that_the_window_cuts_short_is_warned_of(allocator, retention, warned):
    allocator.create({}, window={"start": "2020-01-01T00:00:00Z", "seconds": 60}, retention_seconds=retention)
    assert ["retention_seconds" in each for each in allocator.status()["warnings"]] == [True] * warned


@pytest.mark.parametrize(("scale", "warned"), [(1, False), (3, True)])
def test_machines_of_unequal_speed_are_off_plan_only_if_the_jobs_have_changed(allocator, scale, warned):
    def jobs(seed, count, scale):
        times = np.sort(scale * np.random.default_rng(seed).uniform(1, 1000, (count, 32)))
        return [
            request(*[option(j, 0, **{f"m{j}": time}) for j, time in enumerate(row)])
            for row in times.tolist()
        ]

    allocator.create({f"m{j}": {} for j in range(32)}, horizon=1000, mode="paced", problem="load_balancing")
    allocator.train(jobs(0, 250, 1))
    allocator.batch([job | {"id": id} for id, job in enumerate(jobs(1, 600, scale))])
    assert ["no longer fit" in each for each in allocator.status()["warnings"]] == [True] * warned


def test_a_learner_is_told_too_that_its_minimums_rest_on_the_horizon(allocator):
    impression = request(option("house", 1, house=1), option("paid", 2, paid=1))
    limits = {"house": {"min": 300, "max": 400}, "paid": 1000}
    allocator.create(limits, 1000, problem="packing_covering", mode="paced", learn=True).train(
        [impression] * 100
    )
    allocator.batch([impression] * 100)
    allocator.learning()
    (warning,) = allocator.status()["warnings"]
    assert "the min of 'house'" in warning
    assert "`progress`" in warning
