"""One result's gain over another on the same logs, and how much of it may be chance.

docs/internals/verdicts.md has the reasoning.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from service.backtest.results import Result
from service.core import calendar
from service.core.arrays import Floats, Ints, sums
from service.core.batch import NO_OPTION

CONFIDENCE = 0.9
MOST_BLOCKS = 20
FEWEST_DAYS = 3
# A difference below this share of the totals is rounding.
ROUNDING = 1e-9
_NO_BUDGET = -1


class Gain(NamedTuple):
    """In units of the objective. Positive is better."""

    amount: float
    low: float
    high: float


class _Parts(NamedTuple):
    """The difference, cut into a part for each use that only one of the two results made."""

    request: Ints
    budget: Ints
    sign: Floats  # 1 where the first result made it, and -1 where the other did
    value: Floats
    surprise: Floats  # that final value, less the stated one
    amount: Floats


class _Split(NamedTuple):
    """The same difference, as what each request adds and what each budget's total adds."""

    request: Ints  # by part
    budget: Ints  # by part: an index into the last two, or _NO_BUDGET
    own: Floats  # by part
    total: Floats  # by budget
    total_variance: Floats  # by budget: if nothing held that total steady


def gain_over(result: Result, other: Result, choices: int = 1) -> Gain:
    """`choices` is the number of results that this one was picked from, after seeing them."""
    is_balancing = result.spec.problem == "load_balancing"
    amount = (result.objective - other.objective) * (-1 if is_balancing else 1)
    if abs(amount) <= ROUNDING * abs(other.objective):
        amount = 0.0
    parts = _parts(result, other)
    if not len(parts.request):
        return Gain(amount, amount, amount)
    split = _split_loads(parts, result, other) if is_balancing else _split_values(parts, parts.value)
    spreads = [_over_runs(split)]
    if not is_balancing and parts.surprise.any():
        spreads += _over_days(_split_values(parts, parts.surprise), result)
    level = 1 - (1 - CONFIDENCE) / 2 / choices
    reach = max(float(stdtrit(max(blocks - 1, 1), level) * np.sqrt(variance)) for variance, blocks in spreads)
    if spreads[0][1] < 2:  # one request tells nothing of the spread
        reach = max(reach, 2 * abs(amount))
    below, above = _as_for_a_ratio(result.objective, other.objective, reach)
    return (
        Gain(amount, amount - above, amount + below)
        if is_balancing
        else Gain(amount, amount - below, amount + above)
    )


def _as_for_a_ratio(ours: float, theirs: float, reach: float) -> tuple[float, float]:
    """How far the interval goes below and above. It holds a tie just when `reach` on both sides would."""
    if min(ours, theirs) <= reach:
        return reach, reach
    is_tie = abs(ours - theirs) <= ROUNDING * theirs
    in_logs = reach / theirs if is_tie else reach * math.log(ours / theirs) / (ours - theirs)
    return -ours * math.expm1(-in_logs), ours * math.expm1(in_logs)


def _parts(result: Result, other: Result) -> _Parts:
    """An option's value is shared evenly among the budgets that it uses up, if there are any."""
    is_balancing, found, first = result.spec.problem == "load_balancing", [], 0
    has_limit = np.isfinite(result.spec.upper) | (result.spec.lower > 0) | is_balancing
    for log, ours, theirs, budget in zip(
        result.logs, result.chosen, other.chosen, result.budgets.of_use, strict=True
    ):
        batch = log.batch
        for sign, chosen in ((1.0, ours), (-1.0, theirs)):
            options = chosen[(ours != theirs) & (chosen != NO_OPTION)]
            uses = log.uses(options)
            uses = uses[has_limit[batch.resource[uses]] & (batch.amount[uses] > 0)]
            count = np.bincount(batch.option_of_use[uses], minlength=len(batch.value))
            free = options[count[options] == 0]
            option = np.append(batch.option_of_use[uses], free)
            found.append(
                _Parts(
                    first + batch.request_of_option[option],
                    np.append(budget[uses], np.full(len(free), _NO_BUDGET)),
                    np.full(len(option), sign),
                    batch.value[option] / np.maximum(count[option], 1),
                    (batch.value[option] - log.stated.batch.value[option]) / np.maximum(count[option], 1),
                    np.append(batch.amount[uses], np.zeros(len(free))),
                )
            )
        first += len(batch)
    return _Parts(*map(np.concatenate, zip(*found, strict=True)))


def _split_values(parts: _Parts, value: Floats) -> _Split:
    """A unit that one result sells early and the other late is no chance event: only its price is.

    So each use counts by what it earned above the going rate of its budget.
    """
    budget, is_limited = np.full(len(parts.budget), _NO_BUDGET), parts.budget != _NO_BUDGET
    budgets, budget[is_limited] = np.unique(parts.budget[is_limited], return_inverse=True)

    def by_budget(numbers: Floats) -> Floats:
        return sums(budget[is_limited], numbers[is_limited], len(budgets))

    rate = by_budget(value) / by_budget(parts.amount)
    at_that_rate = parts.sign * parts.amount * np.append(rate, 0.0)[budget]
    own = parts.sign * value - at_that_rate
    return _Split(parts.request, budget, own, by_budget(at_that_rate), by_budget(at_that_rate**2))


def _split_loads(parts: _Parts, result: Result, other: Result) -> _Split:
    """A makespan is the mean load, to which every job adds, and the busiest machine's lead over that."""
    periods = len(result.logs)
    period = np.cumsum([len(log.batch) for log in result.logs]).searchsorted(parts.request, "right")
    machines = np.maximum(np.count_nonzero(result.used + other.used, axis=1), 1)
    own = -parts.sign * parts.amount / machines[period]
    saved = other.used.max(axis=1, initial=0.0) - result.used.max(axis=1, initial=0.0)
    machine = np.append(result.budgets.resource, -1)[parts.budget]
    busiest = np.where(parts.sign > 0, *(each.used.argmax(axis=1)[period] for each in (result, other)))
    variance = sums(period, (parts.amount * (machine == busiest)) ** 2, periods)
    return _Split(parts.request, period, own, saved - sums(period, own, periods), variance)


def _over_runs(split: _Split) -> tuple[float, int]:
    """The blocks are runs of neighbouring requests, with equally many that differ in each."""
    differing, request = np.unique(split.request, return_inverse=True)
    return _variance(split, request * min(len(differing), MOST_BLOCKS) // len(differing))


def _over_days(split: _Split, result: Result) -> list[tuple[float, int]]:
    """Outcomes have good days and bad days, which a run within one day cannot show."""
    time = np.nan_to_num(np.concatenate([log.time for log in result.logs])[split.request])
    days, day = np.unique(np.floor(calendar.place("day", time, result.spec.timezone)), return_inverse=True)
    return [_variance(split, day)] if len(days) >= FEWEST_DAYS else []


def _variance(split: _Split, block: Ints) -> tuple[float, int]:
    """Of the whole difference, given each part's block; and the number of blocks."""
    blocks = int(block.max()) + 1
    is_limited, budgets = split.budget != _NO_BUDGET, len(split.total)
    budget = split.budget[is_limited]
    uses = np.bincount(budget, minlength=budgets)

    by_part = split.own.copy()
    by_part[is_limited] += split.total[budget] / uses[budget]
    between_blocks = sums(block, by_part, blocks).var() * blocks**2 / max(blocks - 1, 1)
    # A rate that is fitted to few uses lies too close to them.
    fitted = split.own[is_limited] * np.sqrt(uses / np.maximum(uses - 1, 1))[budget]
    one_by_one = (np.bincount(split.request[is_limited], fitted) ** 2).sum()

    # The blocks show the chance in a budget's total only as far as that budget lies within one of them.
    cells, count = np.unique(budget * blocks + block[is_limited], return_counts=True)
    unseen = 1 - sums(cells // blocks, (count / uses[cells // blocks]) ** 2, budgets)
    of_totals = np.minimum(split.total**2, split.total_variance) @ unseen
    return float(max(between_blocks, one_by_one) + of_totals), blocks
