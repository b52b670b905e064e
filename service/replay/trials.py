"""Play a tape under several ways of choosing at once.

The ledger's twin takes a request at a time, which is too slow to try at every training. Here a step takes
requests of every run, for every way. Where a run has several in one step, they see the same balances, and
share what is left if it is too little for all.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, Ints, has_one_each
from service.core.spec import Spec
from service.replay.tape import Tape
from service.solvers.fixed_point import capacity


class Step(NamedTuple):
    options: slice
    uses: slice
    used: Floats  # by way and use: its account's balance, as prices count it
    by_option: Callable[[Floats], Floats]  # sums over each option's uses, for each way


# By way and option. The highest is preferred, and -inf is never taken.
Scoring = Callable[[Step], Floats]


class Trials(NamedTuple):
    taken: Floats  # by way and option: 1, 0, or the share that it got
    used: Floats  # by way and account, in the end


def try_out(spec: Spec, tape: Tape, scoring: Scoring, ways: int) -> Trials:
    """`spec` has the limits of one span."""
    requests, returns = tape.requests, tape.returns
    accounts, way = int(tape.account.max(initial=-1)) + 1, np.arange(ways)[:, None]
    used = np.zeros((ways, accounts))
    used[:, tape.account] = tape.opening
    balances, taken = used.ravel(), np.zeros((ways, len(requests.value)))
    most = capacity(spec.upper + (np.inf if spec.on_exhaustion == "exceed" else 0.0))[requests.resource]
    room, charge = np.where(tape.held > 0, most - tape.held, np.inf), tape.held * tape.weight
    is_open = np.ones((ways, tape.runs), np.bool_)

    steps = np.arange(tape.step[-1] + 2)
    first_request = tape.step.searchsorted(steps)
    first_option = requests.option_start[first_request]
    edges = [first_request, first_option, requests.use_start[first_option], returns.step.searchsorted(steps)]
    slices = [list(map(slice, each[:-1].tolist(), each[1:].tolist())) for each in edges]
    returned_to, returned_by = tape.account[returns.use] + way * accounts, requests.option_of_use[returns.use]
    # A step is small, so the number of NumPy's calls sets its time. These indices count from its start.
    starts_within = requests.option_start[:-1] - first_option[tape.step]
    owner_within = (np.arange(len(requests)) - first_request[tape.step])[requests.request_of_option]
    option_within = requests.option_of_use - first_option[tape.step][requests.request_of_use]
    first_of_way, has_one_use_each = way * accounts, has_one_each(requests.use_start)
    counts = np.diff(requests.option_start)
    width = int(counts[0]) if (counts == counts[0]).all() else None
    falls_back, is_all_staying = spec.on_exhaustion == "next_best", bool((tape.staying == 1).all())
    cells_for = cache(lambda count: way * count)
    for some, options, uses, back in zip(*slices, strict=True):
        if back.stop > back.start:
            amounts = taken.take(returned_by[back], axis=1) * returns.amount[back]
            np.subtract.at(balances, returned_to[:, back].ravel(), amounts.ravel())
        if not (count := options.stop - options.start):
            continue
        option, owner = option_within[uses], owner_within[options]
        cells, places = (option + cells_for(count)).ravel(), (tape.account[uses] + first_of_way).ravel()

        def by_option(numbers: Floats, cells: Ints = cells, count: int = count) -> Floats:
            if has_one_use_each:
                return numbers
            return np.bincount(cells, numbers.ravel(), ways * count).reshape(ways, count)  # type: ignore[return-value]

        before = balances.take(places).reshape(ways, -1)
        score = scoring(
            Step(options, uses, before if is_all_staying else before * tape.staying[uses], by_option)
        )
        is_short = before > room[uses]
        if not has_one_use_each:
            blocked, is_short = cells[is_short.ravel()], np.zeros((ways, count), np.bool_)
            is_short.put(blocked, True)
        share = _best(
            np.where(is_short, -np.inf, score) if falls_back else score, starts_within[some], owner, width
        )
        if spec.on_exhaustion == "stop":
            run = tape.run[some][owner]
            stopped_way, stopped_at = ((share > 0) & is_short).nonzero()
            is_open[stopped_way, run[stopped_at]] = False
            share *= is_open[:, run]
        if not falls_back:
            share[is_short] = 0.0
        wanted = (share if has_one_use_each else share.take(option, axis=1)) * charge[uses]
        np.add.at(balances, places, wanted.ravel())
        after = balances.take(places).reshape(ways, -1)
        if np.count_nonzero(is_over := after > most[uses]) and (is_over := is_over & (wanted > 0)).any():
            part = (most[uses] - before)[is_over] / (after - before)[is_over]
            np.minimum.at(share.reshape(-1), cells[is_over.ravel()], part)
            np.add.at(balances, places, (share.take(option, axis=1) * charge[uses] - wanted).ravel())
        taken[:, options] = share
    return Trials(taken, used)


def _best(score: Floats, starts: Ints, owner: Ints, width: int | None) -> Floats:
    """By way and option: 1 for each request's first option of highest score. All have `width`, if any."""
    is_best = score > -np.inf
    if width and width > 1:
        is_best &= (score.reshape(-1, width).argmax(axis=1)[:, None] == np.arange(width)).reshape(score.shape)
    elif len(starts) < len(owner):
        is_best &= score == np.maximum.reduceat(score, starts, axis=1)[:, owner]
        place = np.arange(len(owner))
        is_best = place == np.minimum.reduceat(np.where(is_best, place, len(owner)), starts, axis=1)[:, owner]
    return np.ascontiguousarray(is_best, np.float64)
