"""`Pacer.scores` for one request after another, in plain Python, where the ledger changes between them.

What does not depend on the ledger is still worked out for a whole batch. A property test holds the two alike.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple


class InTurn(NamedTuple):
    option_start: list[int]
    use_start: list[int]
    # By option.
    noisy: list[float]
    is_considered: list[bool]  # by the plan, so that it is kept in last place if it cannot fit
    # By use.
    amount: list[float]
    room: list[float]
    price: Callable[[int, float], float]  # of a use, from its account's balance
    may_refuse: bool

    def ranked(self, request: int, balance_of: Callable[[int], float]) -> list[int]:
        """Its worthwhile options, best first. `balance_of` takes a use."""
        option_start, use_start, noisy, is_considered, amount, room, price, may_refuse = self
        scored = []
        for option in range(option_start[request], option_start[request + 1]):
            cost, is_blocked = 0.0, False
            for use in range(use_start[option], use_start[option + 1]):
                if amount[use]:
                    used = balance_of(use)
                    cost += price(use, used) * amount[use]
                    is_blocked |= used > room[use]
            loss = cost - noisy[option]
            if loss < inf and (loss <= 0 or not may_refuse or (is_blocked and is_considered[option])):
                scored.append((loss, option))
        return [option for _, option in sorted(scored)]
