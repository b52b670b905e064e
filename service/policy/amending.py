"""A request that amends an earlier decision: what it already owns is not priced again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from service.core.amounts import to_billionths, to_show
from service.core.request import Option, Request
from service.policy.policy import Ranking


class Owned(NamedTuple):
    value: float
    use: Mapping[str, int]  # billionths


def growth_of(request: Request, owned: Owned) -> Request:
    """The same options, each with only the value and the use that it adds."""

    def added(option: Option) -> Option:
        more = {name: to_billionths(amount) - owned.use.get(name, 0) for name, amount in option.use.items()}
        use = {name: to_show(max(amount, 0)) for name, amount in more.items()}
        return Option(option.id, option.value - owned.value, use)

    return msgspec.structs.replace(request, options=list(map(added, request.options)))


def rank_amendment(growth: Request, of_whole: Ranking, of_growth: Ranking, serves_all: bool) -> Ranking:
    """An option is worthwhile if it adds nothing, if its growth pays, or if the whole does."""
    is_worthwhile = np.array([not any(option.use.values()) for option in growth.options], np.bool_)
    is_worthwhile[of_whole.ranked] = is_worthwhile[of_growth.ranked] = True
    gain = of_growth.priced.value - of_growth.costs
    ranked = of_growth.ranked if serves_all else np.argsort(-gain, kind="stable")
    ranked = ranked[is_worthwhile[ranked]]
    return replace(of_whole, ranked_start=np.array([0, len(ranked)]), ranked=ranked)
