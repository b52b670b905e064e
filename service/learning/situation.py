"""Read from Redis all that a refit needs."""

from service.allocators import archive
from service.allocators.catalogue import Allocator, Catalogue
from service.core.traffic import Traffic
from service.deciding.views import clock_progress, read_balances
from service.forecast.refit import Situation, size_within_bounds
from service.method.fixed_prices import untrained_policy
from storage import learning
from storage.learning import State


async def read_situation(catalogue: Catalogue, allocator: Allocator, state: State) -> Situation:
    policy = await catalogue.policy(allocator) if allocator.serving else untrained_policy(allocator.spec)
    balances = await read_balances(catalogue.redis, allocator)
    return Situation(
        spec=allocator.spec,
        samples=await _samples(catalogue, allocator),
        trained_in=allocator.training.period if allocator.training else 0,
        kept=await learning.kept_requests(catalogue.redis, allocator.name),
        kept_since=state.kept_since,
        period=balances.period,
        requests=balances.traffic,
        clock=clock_progress(balances, allocator.spec),
        used=balances.approximate(),
        price=policy.planned_price,
        is_opening=state.pulse.opened < balances.period,
        was_refitted=policy.only_for_period == balances.period,
    )


async def _samples(catalogue: Catalogue, allocator: Allocator) -> Traffic | None:
    """They are stored shuffled, so the first of them are a random share."""
    if not allocator.training:
        return None
    stored = await catalogue.stored_training(allocator)
    if not archive.has_samples(stored.manifest):
        return None
    size = size_within_bounds(*archive.sizes(stored.manifest))
    report = allocator.training.report
    count = allocator.stated.horizon or report["samples"] / report["p"]
    return Traffic.evenly((await archive.read_shuffled(stored, 0, size)).as_charged(), count)
