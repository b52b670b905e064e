"""The logs as every entry runs over them."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from service.backtest.logs import Budgets, Log
from service.black_boxes.protocol import Progress
from service.core.arrays import Ints
from service.core.batch import NO_OPTION
from service.replay.ledger import Ledger, PlayedDecision
from service.training.training import Opening

Stage = TypeVar("Stage")


class Course(NamedTuple):
    """What every entrant runs over."""

    logs: Sequence[Log]
    budgets: Budgets
    opening: Opening | None

    def run(
        self, ledger: Ledger, decide: Callable[[int, Log], Sequence[PlayedDecision]]
    ) -> tuple[list[Ints], int]:
        """Each period's chosen options, less those replaced in the end; and how many met a limit."""
        chosen, turned_away = [], 0
        for number, log in enumerate(self.logs):
            log.begin(ledger, self.logs[number - 1] if number else None)
            decisions = decide(number, log)
            chosen.append(log.chosen([decision.option for decision in decisions]))
            turned_away += sum(1 for decision in decisions if decision.blocked_by)
        whole = np.concatenate(chosen)
        whole[list(ledger.replaced)] = NO_OPTION
        return np.split(whole, np.cumsum(list(map(len, chosen)))[:-1]), turned_away


def stages(weights: dict[Stage, int], progress: Progress) -> Callable[[Stage], Progress]:
    """Share one progress among stages that run in the order given."""
    before = dict(zip(weights, accumulate(weights.values(), initial=0), strict=False))
    total = sum(weights.values())
    return lambda stage: lambda share: progress((before[stage] + share * weights[stage]) / total)
