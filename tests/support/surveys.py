"""A whole survey without a server, answered by buyers who keep their values to themselves."""

import numpy as np

from service.core.batch import NO_T
from service.paper import pricing_queries
from service.training.training import conclude
from tests.support.paper import batch_of, offer


def purchase(spec, buyer, prices):
    """The use of the buyer's first option of highest positive utility."""
    best, most = {}, 0.0
    for option in buyer.options:
        utility = option.value - sum(prices[spec.index[name]] * amount for name, amount in option.use.items())
        if utility > most:
            best, most = option.use, utility
    return best


def surveyed(spec, buyers):
    """The trained policy, and the prices of every step."""
    t = np.array([NO_T if buyer.t is None else buyer.t for buyer in buyers])
    used, closed, answers, posted = np.zeros(len(spec.resources)), False, [], []
    for step, index in enumerate(pricing_queries.begin(spec, t).tolist()):
        prices, closed = pricing_queries.prices_at(spec, len(t), step, used, closed)
        use = purchase(spec, buyers[index], prices)
        for name, amount in use.items():
            used[spec.index[name]] += amount
        answers.append(offer((0, use)))
        posted.append(prices)
    return conclude(pricing_queries.finish(spec, t, batch_of(answers, spec))), np.array(posted)
