"""Whether live traffic has refuted what the samples say of the future.

Two accounts compete. In one, traffic changes through the period as the samples do, perhaps at another level.
In the other it stays as it is. Each is judged by how well it foretold the stretch that has been seen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints, sums
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.price_plan import stage_of
from service.refits.corrections import BLOCKS, FEWEST_REQUESTS, Yardstick
from service.refits.likeness import Ruler, profile

# The odds on the samples' timing before anything is seen.
ODDS = 4.5
FEWEST_TO_REFUTE = 24
# A level is off by a log ratio with the first deviation, or else with the second.
NEAR, FAR = 0.35, 1.5
# The chance of the first: for an account that the samples back, and for one that they do not.
BACKED, UNBACKED = 0.8, 0.3
# Even a true account misses a block's log by this much beyond chance.
MISFIT_OF_COUNTS, MISFIT_OF_SIZES = 0.35, 0.1
# The mix of resources decides alone where the other account misses it by this many times as much.
CONFIRMING, REFUTING = 2.0, 3.0


class Refuted(NamedTuple):
    pace: bool = False  # when requests come
    content: bool = False  # how they change in value, size or resource


def refuted(spec: Spec, prior: Traffic, live: Traffic, first: float, now: float) -> Refuted:
    """`live` is all that came from progress `first` until `now`, and `prior` covers a whole period."""
    if len(live) < FEWEST_TO_REFUTE:
        return Refuted()
    by_mix = _fit_of_mix(spec, prior, prior.between(first, now), live)
    if by_mix > CONFIRMING:
        return Refuted()
    is_past = (first <= prior.requests.progress) & (prior.requests.progress < now)
    live_block, block = (
        stage_of(((each.requests.progress - first) / (now - first)).clip(0), BLOCKS) for each in (live, prior)
    )
    weights = live.count / len(live), prior.count / len(prior)
    seen, foretold = (
        np.bincount(each, minlength=BLOCKS) * weight + max(weights)
        for each, weight in zip((live_block, block[is_past]), weights, strict=True)
    )
    even = prior.count * (now - first) / BLOCKS + max(weights)
    chance = weights[0] / seen + weights[1] / np.maximum(foretold, seen)
    pace = _log_odds(
        np.log(seen) - _beyond_chance(np.log(foretold), weights[1] / foretold),
        np.log(seen / even),
        chance,
        MISFIT_OF_COUNTS,
        BACKED,
    )

    yardstick, odds = Yardstick(prior.requests, len(spec.resources)), []
    for measure in (yardstick.rates, yardstick.sizes):
        whole = measure(prior.requests)
        own, past = _by_block(measure(live.requests), live_block), _by_block(whole[is_past], block[is_past])
        known = (own.size > 0) & (past.size > 0)
        if min(own.size[known].sum(), past.size[known].sum()) >= FEWEST_REQUESTS:
            chance = own.variance / own.size[known] + past.variance / past.size[known]
            timed = own.mean[known] - _beyond_chance(past.mean[known], past.variance / past.size[known])
            steady = own.mean[known] - np.nanmean(whole)
            odds.append(_log_odds(timed, steady, chance, MISFIT_OF_SIZES, UNBACKED))
    # That one measure merely keeps its level is no excuse for another.
    worst, *others = sorted(odds) or [0.0]
    content = worst + sum(max(each - np.log(BACKED / UNBACKED), 0.0) for each in others)
    return Refuted(bool(pace < -np.log(ODDS)), bool(content < -np.log(ODDS) or by_mix < 1 / REFUTING))


def at_even_pace(prior: Traffic) -> Traffic:
    """The same requests in the same order, moved so that they come evenly through the period."""
    order, progress = np.argsort(prior.requests.progress, kind="stable"), np.empty(len(prior))
    progress[order] = (prior.weight[order].cumsum() - prior.weight[order] / 2) / prior.count
    return Traffic(replace(prior.requests, progress=progress), prior.weight)


def _fit_of_mix(spec: Spec, prior: Traffic, past: Traffic, live: Traffic) -> float:
    """How many times nearer the resources asked for are to the samples' past than to all the samples."""
    free = [np.zeros(len(spec.resources))]
    whole, then, seen = (
        profile(
            spec, Traffic(replace(each.requests, amount=np.sign(each.requests.amount)), each.weight), free
        )
        for each in (prior, past, live)
    )
    ruler = Ruler(whole, then, seen)
    noise = ruler.noise(then) + ruler.noise(seen)
    return (ruler.gap(whole, seen) + noise) / (ruler.gap(then, seen) + noise) if noise else 1.0


class _Blocks(NamedTuple):
    size: Floats
    mean: Floats
    variance: float  # within a block


def _by_block(logs: Floats, block: Ints) -> _Blocks:
    is_known = ~np.isnan(logs)
    logs, block = logs[is_known], block[is_known]
    count = sums(block, np.ones(len(logs)), BLOCKS)
    mean = sums(block, logs, BLOCKS) / count.clip(1)
    squares = float(((logs - mean[block]) ** 2).sum())
    return _Blocks(count, mean, squares / max(len(logs) - int(np.count_nonzero(count)), 1))


def _beyond_chance(logs: Floats, chance: Floats) -> Floats:
    """Blocks drawn towards their mean, by as much of their scatter as chance explains."""
    mean = np.average(logs, weights=1 / (chance + 1e-12))
    real = max(float(((logs - mean) ** 2 - chance).mean()), 0.0)
    drawn: Floats = mean + (logs - mean) * real / (real + chance + 1e-12)
    return drawn


def _log_odds(timed: Floats, steady: Floats, chance: Floats, misfit: float, backing: float) -> float:
    """On the samples' timing, from how far each account missed each block."""
    precision = 1 / (chance + misfit**2)
    variance = 1 / precision.sum()
    levels = [float(each @ precision * variance) for each in (timed, steady)]
    scatters = [
        float((each - level) ** 2 @ precision) for each, level in zip((timed, steady), levels, strict=True)
    ]
    # Where neither account fits, the blocks are noisier than was thought.
    noise = max(min(scatters) / max(len(timed) - 1, 1), 1.0)
    likely = [
        _log_density(level, variance * noise, near)
        for level, near in zip(levels, (BACKED, backing), strict=True)
    ]
    return (scatters[1] - scatters[0]) / (2 * noise) + likely[0] - likely[1]


def _log_density(level: float, variance: float, near: float) -> float:
    variances = np.array([NEAR, FAR]) ** 2 + variance
    return float(
        np.logaddexp.reduce(np.log([near, 1 - near]) - (level**2 / variances + np.log(variances)) / 2)
    )
