"""Read from Redis all that a refit needs."""

from service.allocators import archive
from service.allocators.catalogue import Allocator, Catalogue
from service.core.samples import Source
from service.deciding.views import read_balances, view_of
from service.policy.fixed_prices import untrained_policy
from service.refits.situation import Situation, size_within_bounds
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
        view=view_of(balances, allocator.spec),
        era=state.pulse.era,
        outcomes=state.pulse.outcomes,
        is_opening=state.pulse.opened < balances.period,
        price=policy.planned_price,
        period_seconds=policy.period_seconds,
        expectations=policy.expectations,
        was_refitted=policy.only_for_period == balances.period,
    )


async def _samples(catalogue: Catalogue, allocator: Allocator) -> Source | None:
    if not allocator.training:
        return None
    stored = await catalogue.stored_training(allocator)
    if not archive.has_samples(stored.manifest):
        return None
    size = size_within_bounds(*archive.sizes(stored.manifest))
    report = allocator.training.report
    spec = allocator.stated
    count = report["samples"] if spec.season_days else spec.horizon or report["samples"] / report["p"]
    return Source(await archive.read_some_samples(stored, size, allocator.spec), count)
