"""Why a request was ranked as it was."""

import math
from collections.abc import Callable
from typing import Any

from service.core.arrays import Floats
from service.core.batch import Batch, Flattened
from service.core.spec import Spec
from service.policy.policy import Ranking


def explain(flat: Flattened, ranking: Ranking, index: int, spec: Spec) -> dict[str, Any]:
    """A score is the expected value less prices times the expected use. The ranking also heeds some noise."""
    stated, priced = flat.batch.between(index, index + 1), ranking.priced.between(index, index + 1)
    first_option = flat.batch.option_start[index]
    options = flat.options[first_option : first_option + len(stated.value)]
    price = ranking.price[flat.batch.use_start[first_option] :][: len(stated.amount)]
    value = 0.0 if spec.problem == "load_balancing" else priced.value
    scores = value - ranking.costs[first_option : first_option + len(options)]
    ranked = ranking.ranked[ranking.ranked_start[index] : ranking.ranked_start[index + 1]]
    amounts = iter(priced.amount.tolist())
    return {
        "position": int(ranking.position[index]),
        "prices": prices_faced(stated, price, flat.accounts.name_of),
        "scores": {option.id: finite(score) for option, score in zip(options, scores.tolist(), strict=True)},
        "ranking": [flat.options[option].id for option in ranked.tolist()],
        "expected": {
            option.id: {"value": expected, "use": {name: next(amounts) for name in option.use}}
            for option, expected in zip(options, priced.value.tolist(), strict=True)
        },
    }


def prices_faced(request: Batch, price: Floats, name_of: Callable[[int], str]) -> dict[str, float | None]:
    uses = zip(request.resource.tolist(), price.tolist(), strict=True)
    return {name_of(resource): finite(each) for resource, each in uses}


def finite(number: float) -> float | None:
    """JSON has no infinity: a price of None means not on sale."""
    return number if math.isfinite(number) else None
