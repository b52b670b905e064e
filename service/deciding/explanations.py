"""Why a request was ranked as it was."""

import math
from typing import Any

import numpy as np

from service.core.arrays import Floats
from service.core.batch import Batch, Flattened
from service.core.spec import Spec
from service.method.policy import Ranking


def explain(flat: Flattened, ranking: Ranking, index: int, spec: Spec) -> dict[str, Any]:
    """A score is value minus prices times use. The ranking also heeds the noise that splits ties."""
    request = flat.batch.between(index, index + 1)
    first_option = flat.batch.option_start[index]
    price = ranking.price[flat.batch.use_start[first_option] :][: len(request.amount)]
    value = 0.0 if spec.problem == "load_balancing" else request.value
    scores = value - request.cost(np.where(request.amount > 0, price, 0.0))
    ranked = ranking.ranked[ranking.ranked_start[index] : ranking.ranked_start[index + 1]]
    return {
        "position": int(ranking.position[index]),
        "prices": prices_faced(request, price, spec),
        "scores": {
            flat.options[first_option + k].id: finite(score) for k, score in enumerate(scores.tolist())
        },
        "ranking": [flat.options[option].id for option in ranked.tolist()],
    }


def prices_faced(request: Batch, price: Floats, spec: Spec) -> dict[str, float | None]:
    uses = zip(request.resource.tolist(), price.tolist(), strict=True)
    return {spec.names[resource]: finite(each) for resource, each in uses}


def finite(number: float) -> float | None:
    """JSON has no infinity: a price of None means not on sale."""
    return number if math.isfinite(number) else None
