"""What options are expected to come to, given what earlier ones came to."""

import msgspec
import pytest

from service.core.defaults import make_spec
from service.core.request import Request
from service.core.samples import gather_samples
from service.core.spec import Resource
from service.translation.expectations import Expectations, Observed
from tests.support.allocators import option, request

SPEC = make_spec(100, {"a": Resource(100), "b": Resource(100)})
LOST = {"value": 0, "use": {}}


def as_samples(options):
    return gather_samples([msgspec.convert([request(each) for each in options], list[Request])], SPEC)


def expected(past, asked, untried=()):
    """The value, use and seconds of one option."""
    expectations, samples = Expectations.of([Observed(as_samples(past))], 2, untried), as_samples([asked])
    return [each.item() for each in expectations.finals(samples, samples.batch.resource)]


def test_a_size_that_is_often_cancelled_loses_its_value_with_its_use():
    single, group = option(value=1, a=1), option(value=20, a=20)
    past = [single] * 1000 + [group] * 250 + [group | {"outcome": LOST}] * 750
    assert expected(past, single)[:2] == pytest.approx([1, 1], rel=0.01)
    assert expected(past, group)[:2] == pytest.approx([5, 5], rel=0.01)


def test_dear_options_may_hold_their_use_for_longer_than_cheap_ones():
    def job(hours):
        return option(value=hours, a=1) | {"outcome": {"use": {}, "seconds": 3600 * hours}}

    past = [job(1), job(8)] * 4000
    assert expected(past, option(value=1, a=1)) == pytest.approx([1, 0, 3600], rel=0.05)
    assert expected(past, option(value=8, a=1)) == pytest.approx([8, 0, 28_800], rel=0.05)
    assert expected(past, option(value=1000, a=1))[2] == pytest.approx(3600 * 4.5)


def test_one_loss_on_a_rare_resource_says_little_of_the_value_there():
    past = [option(value=1, b=1)] * 999 + [option(value=1, a=1) | {"outcome": LOST}]
    assert expected(past, option(value=1, a=1))[0] > 0.7


def test_an_option_that_uses_nothing_is_judged_by_its_id():
    past = [option("exchange", 2), option("exchange", 2) | {"outcome": LOST}] * 10
    expectations = Expectations.of([Observed(as_samples(past))], 2)
    asked = as_samples([option("exchange", 6), option("new", 6)])
    assert expectations.finals(asked, asked.batch.resource)[0].tolist() == [3, 6]


def test_an_untried_option_comes_after_a_sure_one_and_before_a_doubtful_one():
    sure, doubtful, untried = (option(id, 1, a=1) for id in ("sure", "doubtful", "untried"))
    past = [sure, sure, doubtful, doubtful | {"outcome": LOST}] * 10
    values = [expected(past, each, ["untried"])[0] for each in (sure, untried, doubtful)]
    assert values == pytest.approx([1, 0.975, 0.5])
    assert expected([sure] * 10, untried, ["untried"])[0] == 1
