"""Training by pricing queries (the paper's section 4.4): Algorithm 1, an answer at a time, with no values.

Every call of one survey must be given the same spec.
"""

from dataclasses import replace

import numpy as np

from service.black_boxes.exponential_pricing import PriceRule, posted, record
from service.black_boxes.protocol import Setup
from service.core.arrays import Floats, Ints
from service.core.batch import NO_OPTION, Batch
from service.core.errors import Invalid
from service.core.placing import with_progress
from service.core.spec import Spec
from service.paper.algorithm1_simulate import Simulation, scaled_problem, shuffle
from service.translation.outliers import untempered


def begin(spec: Spec, t: Ints) -> Ints:
    """Whom to ask at each step, as an index into `t`. An anonymous survey's `t` is all NO_T."""
    if spec.algorithm != "exponential_pricing":
        raise Invalid(
            f"algorithm: a survey never sees a value, which {spec.algorithm!r} needs; create the allocator"
            " with algorithm 'exponential_pricing' and an opt_estimate",
            "unsuitable_algorithm",
        )
    if not spec.horizon:
        raise Invalid("horizon: a survey's first price needs one; PATCH the allocator's horizon")
    if not len(t):
        raise Invalid("samples: there are none; ask at least one", "no_samples")
    setup = _setup(spec, len(t))
    PriceRule.of(setup)  # refuses budgets that are too small
    return shuffle(len(t), setup.rng)[0]


def prices_at(spec: Spec, samples: int, step: int, used: Floats, closed: bool) -> tuple[Floats, bool]:
    """The prices of query `step`, infinite where not on sale, and whether selling has closed for good.

    `used` is the use of all earlier answers. Add it up in doubles, in order of step, and the policy will
    serve these prices to the last bit.

    Accept an answer above `max_use` and count it in full, as training does with such a sample: prices react,
    and the report says that no theorem applies. Refuse an answer that uses what was not on sale.
    """
    rule, resource = PriceRule.of(_setup(spec, samples)), np.arange(len(used))
    if closed or len(rule.closes(resource, used, step)):
        return np.full(len(used), np.inf), True
    return posted(rule.price(resource, used, step)), False


def finish(spec: Spec, t: Ints, answers: Batch) -> Simulation:
    """`t` is as given to `begin`. The answers are in order of step, each one option that holds its use."""
    setup = _setup(spec, len(t))
    permutation, keys = shuffle(len(t), setup.rng)
    in_given_order = replace(answers.take(permutation.argsort()), t=t)
    shuffled = with_progress(in_given_order, spec.horizon).take(permutation)
    bought = shuffled.cost(np.ones(len(shuffled.amount))) > 0
    run = record(setup, shuffled, np.where(bought, np.arange(len(t)), NO_OPTION))
    return Simulation(setup, permutation, shuffled, untempered(shuffled, spec), keys, run)


def _setup(spec: Spec, samples: int) -> Setup:
    return scaled_problem(spec, samples, np.ones(len(spec.resources)))
