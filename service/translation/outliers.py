"""Keep any one sample from setting a price. Outside strict mode, prices are fitted to what this leaves.

A sample stands for 1 / p requests, so one that is huge or priceless can seem to take a whole budget, and
the price then turns everything else away. Such a sample is cut down to what the next few samples show.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints
from service.core.batch import Batch
from service.core.spec import Spec
from service.solvers.fixed_point import Flags, capacity, too_large
from service.solvers.smoothing import highest
from service.translation.witnesses import SLACK, WITNESSES

# A sample that stands for less than this share of every limit cannot move a price far, and is left alone.
MATERIAL_SHARE = 0.02


class Tempered(NamedTuple):
    batch: Batch  # the same requests, in the same order
    source: Ints  # by option: which of the original options it is
    shrunk: Floats  # by request: the share of its size that it was left
    unfit: Ints  # by resource: how many options were left out because they need more than its `max`


def untempered(requests: Batch, spec: Spec) -> Tempered:
    options = np.arange(len(requests.value), dtype=np.min_scalar_type(-1 - len(requests.value)))
    return Tempered(requests, options, np.ones(len(requests)), np.zeros(len(spec.resources), np.int64))


def temper(requests: Batch, spec: Spec, weight: float) -> Tempered:
    """`weight` is how many requests of a period each of these stands for."""
    result = untempered(requests, spec)
    requests = replace(requests)  # a copy, so that the indices which are cached on it here are freed
    if (over := _past_a_whole_max(requests, spec)).any():
        source = np.delete(result.source, too_large(requests, over))
        unfit = np.bincount(requests.resource[over], minlength=len(spec.upper))
        requests = requests.only_options(source)
        result = result._replace(source=source, unfit=unfit)

    limit = np.minimum(
        np.where(spec.upper > 0, spec.upper, np.inf), np.where(spec.lower > 0, spec.lower, np.inf)
    )
    material = MATERIAL_SHARE * limit / max(weight, 1.0)
    balancing = spec.problem == "load_balancing"
    shrunk = _job_shares(requests) if balancing else _size_shares(requests, material)
    if (shrunk < 1).any():
        value = requests.value * shrunk[requests.request_of_option]
        requests = replace(requests, value=value, amount=requests.amount * shrunk[requests.request_of_use])
    if not balancing:
        requests = _with_ordinary_values(requests, spec, limit, material)
    return result._replace(batch=replace(requests), shrunk=shrunk)


def hopeless(requests: Batch, spec: Spec) -> Flags:
    """By request: whether it has options, and none can ever fit."""
    requests = replace(requests)  # as in `temper`
    unfit = np.unique(too_large(requests, _past_a_whole_max(requests, spec)))
    count = np.bincount(requests.request_of_option[unfit], minlength=len(requests))
    flags: Flags = (count > 0) & (count == np.diff(requests.option_start))
    return flags


def _past_a_whole_max(requests: Batch, spec: Spec) -> Flags:
    """By use. A `max` of 0 is left to the black boxes, which price it for the day when it is raised."""
    is_capped = (spec.upper > 0) & (spec.on_exhaustion != "exceed")
    most = np.where(is_capped, capacity(spec.upper_at_once), np.inf)
    return requests.amount > most[requests.resource]


def _size_shares(requests: Batch, material: Floats) -> Floats:
    shrunk = np.ones(len(requests))
    uses = _uses_of_exposed_resources(requests, material)
    resource, amount, owner = requests.resource[uses], requests.amount[uses], requests.request_of_use[uses]
    allowed = np.maximum(SLACK * _witnessed(resource, owner, amount, len(material)), material)
    np.minimum.at(shrunk, owner, allowed[resource] / amount)
    return shrunk


def _job_shares(jobs: Batch) -> Floats:
    """Machines have no budget to compare with, so a job is judged by its quickest option."""
    size = -highest(jobs, -jobs.cost(np.ones(1)))
    real = ((size > 0) & (size < np.inf)).nonzero()[0]
    shrunk = np.ones(len(jobs))
    shrunk[real] = np.minimum(SLACK * _witnessed(real * 0, real, size[real], 1) / size[real], 1.0)
    return shrunk


def _with_ordinary_values(requests: Batch, spec: Spec, limit: Floats, material: Floats) -> Batch:
    """An option gains no more than the witnesses do for the same shares of the limits."""
    uses = _uses_of_exposed_resources(requests, material)
    if not len(uses):
        return requests
    floor = -highest(requests, -requests.value)[requests.request_of_option] if spec.serves_all else 0.0
    gain = requests.value - floor
    size = requests.cost(1 / limit[requests.resource])
    option = requests.option_of_use[uses]
    uses = uses[gain[option] > 0]
    option, resource = requests.option_of_use[uses], requests.resource[uses]
    rate = gain[option] / size[option]
    ordinary = _witnessed(resource, requests.request_of_use[uses], rate, len(limit))[resource]

    # The highest of its resources' rates, since a bundle may owe its worth to any one of them.
    allowed = np.zeros(len(gain))
    np.maximum.at(allowed, option, ordinary * size[option])
    suspects = option[requests.amount[uses] > material[resource]]
    suspects = suspects[gain[suspects] > allowed[suspects] * (1 + 1e-9)]
    value = requests.value.copy()
    value[suspects] = (floor + allowed)[suspects]
    return replace(requests, value=value)


def _uses_of_exposed_resources(requests: Batch, material: Floats) -> Ints:
    """All positive uses of the resources of which some sample takes a material share."""
    exposed = np.zeros(len(material), np.bool_)
    exposed[requests.resource[requests.amount > material[requests.resource]]] = True
    return (exposed[requests.resource] & (requests.amount > 0)).nonzero()[0]


def _witnessed(group: Ints, request: Ints, size: Floats, groups: int) -> Floats:
    """In each group, the size that WITNESSES different requests reach, or most of them if there are few."""
    tops = np.zeros((WITNESSES + 1, groups))
    size = size.copy()
    for top in tops:
        np.maximum.at(top, group, size)
        leader = np.full(groups, -1)
        leads = size == top[group]
        leader[group[leads]] = request[leads]
        size[request == leader[group]] = 0.0
    seen = (tops > 0).sum(axis=0)
    witnessed: Floats = tops[np.minimum(seen // 2, WITNESSES - 1), np.arange(groups)]
    return witnessed
