"""Seeded requests of five options that use two resources each, against budgets that bind."""

import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

OPTIONS, USES = 5, 2
HORIZON = 2_000_000
MEAN_AMOUNT = 0.55
_AT_ONCE = 10_000


class Shape(NamedTuple):
    resources: int = 50
    members: int = 0  # each option then also takes 1 of its caller's own budget
    hold_seconds: int = 0
    has_outcomes: bool = False  # each option comes to half of its use


def spec(
    resources: int = 50,
    horizon: int = HORIZON,
    mode: str = "independent",
    served_share: float = 0.6,
    has_family: bool = False,
) -> dict[str, Any]:
    """The budgets hold about the `served_share` of the requests."""
    budget = round(served_share * horizon * USES * MEAN_AMOUNT * 0.7 / resources, 3)
    family = {"user:*": {"max": horizon, "resets": "day"}} if has_family else {}
    limits = {f"r{k}": budget for k in range(resources)} | family
    return {"horizon": horizon, "mode": mode, "seed": 1, "resources": limits}


def requests(count: int, shape: Shape, seed: int, horizon: int | None = None) -> Iterator[bytes]:
    """Each as one line of JSON, without its line end. Given a horizon, each has a `t` spread over it."""
    rng, callers, resources = np.random.default_rng(seed), random.Random(seed), shape.resources
    for start in range(0, count, _AT_ONCE):
        size = (min(_AT_ONCE, count - start), OPTIONS)
        first = rng.integers(resources, size=size)
        second = (first + rng.integers(1, resources, size=size)) % resources
        columns = (
            rng.uniform(1, 10, size).round(2),
            first,
            second,
            *rng.uniform(0.1, 1, (USES, *size)).round(3),
        )
        for t, row in enumerate(zip(*(column.tolist() for column in columns), strict=True), start):
            own = {f"user:{callers.randrange(shape.members)}": 1.0} if shape.members else {}
            options = [
                {"id": f"o{k}", "value": value, "use": {f"r{a}": of_a, f"r{b}": of_b, **own}}
                for k, (value, a, b, of_a, of_b) in enumerate(zip(*row, strict=True))
            ]
            for option in options if shape.has_outcomes else ():
                option["outcome"] = {
                    "use": {name: of / 2 for name, of in option["use"].items()},
                    "seconds": 2,
                }
            held = {"hold_seconds": shape.hold_seconds} if shape.hold_seconds else {}
            yield msgspec.json.encode(
                {**({"t": t * horizon // count} if horizon else held), "options": options}
            )
