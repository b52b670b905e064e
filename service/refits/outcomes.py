"""What the kept requests' options came to, allowing for outcomes that have not arrived yet.

A decision that is still open may be settled later, or may stay as it is: many callers report only what
changes. The older it is beside the usual time to a settlement, the likelier it is to stay.
"""

from dataclasses import replace

import numpy as np

from service.core import calendar
from service.core.accounts import Accounts
from service.core.arrays import Floats
from service.core.batch import NO_OPTION
from service.refits.history import History
from service.translation.expectations import FEWEST_OPTIONS, Observed
from service.translation.seasons import dates_of

ROUNDS = 30
# The outcomes still to come take at most this many times as long as those that have come.
LONGEST_STRETCH = 3.0
# Callers who report successes, and settle this share, settle everything. The rest is only slow.
NEARLY_ALL = 0.9


def observed_in(kept: History, progress: Floats, accounts: Accounts, now: float) -> Observed:
    """The chosen options, of which some must be settled. Those also stand for open ones that will be."""
    spec, taken = accounts.spec, kept.chosen != NO_OPTION
    samples = kept[taken].as_they_went(accounts)
    samples = replace(samples, batch=replace(samples.batch, progress=progress[taken]))
    batch, final = samples.batch, samples.outcomes
    assert final is not None
    is_settled = final.is_stated
    # A clock that requests set shows a settlement at the time of the request before it.
    moments = np.unique(kept.now)
    lag = float(np.median(np.diff(moments))) if spec.clock == "requests" and len(moments) > 1 else 0.0
    seconds = final.seconds + lag

    age = np.maximum(now - kept.now[taken], 0.0)
    if spec.season_days:  # nothing more happens to a booking whose first date has passed
        first_day = np.full(len(batch), np.inf)
        np.fmin.at(first_day, batch.option_of_use, dates_of(accounts)[1][batch.resource])
        age[first_day + 1 < calendar.span_at("day", now, spec.timezone)] = np.inf
    reports_successes = bool((final.value[is_settled] > 0).any())
    will_settle, stretch = _still_to_settle(seconds[is_settled], age[~is_settled], reports_successes)
    weight = np.full(len(batch), 1 + will_settle.sum() / is_settled.sum())
    weight[~is_settled] = 1 - will_settle
    return Observed(replace(samples, outcomes=final._replace(seconds=seconds * stretch)), weight)


def untried_ids(kept: History) -> list[str]:
    """Those that are often offered. Any of them whose outcomes are known is no longer untried."""
    return [id for id, count in kept.offers() if count >= FEWEST_OPTIONS] if kept else []


def _still_to_settle(seconds: Floats, age: Floats, reports_successes: bool) -> tuple[Floats, float]:
    """Each open decision's chance of being settled, and how much longer outcomes take than those seen so far.

    This is expectation-maximisation for a share of decisions that are settled after an exponential time.
    """
    seen = max(float(seconds.mean()), 1e-9)
    finite_age = np.where(age < np.inf, age, 0.0)
    chance = np.where(age < np.inf, 1.0, 0.0)
    share = 0.99
    for _ in range(ROUNDS):
        mean = min(seen + float(chance @ finite_age) / len(seconds), LONGEST_STRETCH * seen)
        waiting = share * np.exp(-age / mean)
        chance = waiting / (1 - share + waiting)
        share = min((len(seconds) + float(chance.sum())) / (len(seconds) + len(age)), 1 - 1e-9)
    if reports_successes and share >= NEARLY_ALL:
        chance = np.ones(len(age))
    return chance, mean / seen
