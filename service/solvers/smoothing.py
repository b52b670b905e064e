"""Choice by softmax: the noise that splits tied options in the proportions that the budgets need."""

import numpy as np

from service.core.arrays import Floats, Keys
from service.core.batch import Batch
from service.core.coins import FIRST_OPTION_COIN, REQUEST_COIN, gumbel, option_uniform, uniform
from service.core.spec import Problem

# The temperature tau, as a share of a request's stake.
SMOOTHING = 0.02


def highest(requests: Batch, by_option: Floats, floor: float = -np.inf) -> Floats:
    """Each request's largest entry, or the floor if that is more."""
    if requests.has_one_option_each:
        return np.maximum(by_option, floor)
    top = np.full(len(requests), floor)
    np.maximum.at(top, requests.request_of_option, by_option)
    return top


def typical_value(problem: Problem, requests: Batch) -> float:
    """The unit of value: the median of what a request can gain by choosing well. Zero if none can."""
    if problem == "load_balancing":
        return 1.0
    if problem == "allocation":
        gain = highest(requests, requests.value, 0.0)
    else:
        gain = highest(requests, requests.value) + highest(requests, -requests.value)
    gain = gain[gain > 0]
    gain.sort()  # quicker than `np.median`
    return float(gain[(len(gain) - 1) // 2] + gain[len(gain) // 2]) / 2 if len(gain) else 0.0


def stakes(problem: Problem, requests: Batch, typical: Floats | float) -> Floats:
    """The scale of each request's noise: small requests get small noise, so it never swamps them."""
    if problem == "allocation":
        return np.minimum(highest(requests, requests.value, 0.0), typical)
    if problem == "packing_covering":
        return np.where(np.asarray(typical) > 0, typical, np.ones(len(requests)))
    size = requests.cost(np.ones(1))
    least = -highest(requests, -size)
    return np.where(least < np.inf, least, 0.0) * typical


def appeal(problem: Problem, requests: Batch, keys: Keys, typical: Floats) -> Floats:
    """Each option's value plus its noise. Less its cost, that is its score. `typical` is by request.

    In allocation a score below 0 is refused, so the noise of refusing is taken off here.
    """
    owner = requests.request_of_option
    tau = (SMOOTHING * stakes(problem, requests, typical))[owner]
    if problem != "allocation":
        noise = tau * gumbel(option_uniform(requests, keys))
        return noise if problem == "load_balancing" else requests.value + noise
    # One draw for the options' coins and the requests': for a small batch the calls are the cost.
    options, value = len(owner), requests.value
    coin = np.full(options + len(keys), REQUEST_COIN)
    coin[:options] = np.arange(FIRST_OPTION_COIN, FIRST_OPTION_COIN + options) - requests.option_start[owner]
    draws = gumbel(uniform(np.concatenate([keys[owner], keys]), coin))
    # Noise never overturns a clear case: a value of twice the cost is taken, and one of half is not.
    noisy = np.maximum(
        np.minimum(value + tau * (draws[:options] - draws[options:][owner]), 2 * value), value / 2
    )
    # An option worth 0 would take budget from better ones, unless the samples had none.
    if not (value > 0).all():
        noisy[(value < 0) | ((value == 0) & (typical > 0)[owner])] = -np.inf
    return noisy
