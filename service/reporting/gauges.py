"""How full each budget is, and how full its policy had planned it to be, for a scrape of the metrics."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from service.allocators.catalogue import Allocator, Catalogue
from service.core.arrays import Floats, padded
from service.deciding.views import present_progress, read_balances
from storage import allocators
from storage.errors import Refused, Stale


class Budgets(NamedTuple):
    """One allocator's resources that have a positive `max`, and shares of that. Families are left out."""

    names: list[str]
    used: Floats
    planned: Floats  # by now; NaN where there is no plan


async def budgets(catalogue: Catalogue, is_shown: Callable[[str], bool], most: int) -> dict[str, Budgets]:
    found = {}
    for name in list(filter(is_shown, await allocators.names(catalogue.redis)))[:most]:
        with suppress(Refused):
            found[name] = await catalogue.retrying(name, partial(_budgets_of, catalogue))
    return found


async def _budgets_of(catalogue: Catalogue, allocator: Allocator) -> Budgets:
    spec, found = allocator.spec, await read_balances(catalogue.redis, allocator)
    used = found.approximate()
    most = spec.upper + (used - found.net_of_extras())
    most[list(spec.families.values())] = 0.0
    most[[own.is_ordinary for own in spec.resources.values()]] = 0.0
    limited = (np.isfinite(most) & (most > 0)).nonzero()[0]
    planned = await _planned(catalogue, allocator, present_progress(found, spec))
    shares = (amounts[limited] / most[limited] for amounts in (used, padded(planned, len(most), np.nan)))
    return Budgets([spec.names[resource] for resource in limited.tolist()], *shares)


async def _planned(catalogue: Catalogue, allocator: Allocator, progress: float) -> Floats:
    """An allocator whose period has not begun is not worth loading a policy for."""
    try:
        if allocator.serving and progress > 0:
            return (await catalogue.policy(allocator)).planned_use(progress)
    except Stale:
        raise
    except Refused:  # the use is worth showing even if the policy is damaged
        pass
    return np.zeros(0)
