"""`resolve` for one request of an allocation problem, in plain Python.

On a single request NumPy's calls cost several times the arithmetic. A property test holds this to the
ranking of `Checkpoints.scores`.
"""

from bisect import bisect_right
from math import log

from service.black_boxes.protocol import Histories
from service.black_boxes.resolve import Checkpoints
from service.core.batch import LARGEST_VALUE
from service.core.coins import FIRST_OPTION_COIN, REQUEST_COIN, one_uniform
from service.core.request import Option
from service.solvers.smoothing import SMOOTHING


class OneByOne:
    def __init__(self, checkpoints: Checkpoints, index: dict[str, int]) -> None:
        self._index = index
        self._position, self._scale = checkpoints.position.tolist(), checkpoints.scale.tolist()
        self._price_of = [row.item for row in checkpoints.prices]

    @classmethod
    def of(cls, histories: Histories, index: dict[str, int]) -> "OneByOne | None":
        if isinstance(histories, Checkpoints) and histories.problem == "allocation" and not histories.budget:
            return cls(histories, index)
        return None

    def rank(self, options: list[Option], position: int, key: int) -> list[Option]:
        """The worthwhile options, best first. Raises KeyError for an unknown resource."""
        at = bisect_right(self._position, position) - 1
        typical = self._scale[at]
        price_of = self._price_of[at]
        index = self._index
        tau = SMOOTHING * min(max([0.0] + [option.value for option in options]), typical)
        refusal = -log(-log(one_uniform(key, REQUEST_COIN)))
        scored = []
        for coin, option in enumerate(options, FIRST_OPTION_COIN):
            value = min(option.value, LARGEST_VALUE)
            cost = 0.0
            for name, amount in option.use.items():
                cost += price_of(index[name]) * float(amount)
            if value > 0 or (value == 0 and not typical):
                noisy = value + tau * (-log(-log(one_uniform(key, coin))) - refusal)
                score = max(min(noisy, 2 * value), value / 2) - cost
                if score >= 0:
                    scored.append((-score, coin, option))
        return [option for _, _, option in sorted(scored)]
