"""Create, change and delete allocators, and start their periods."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from service.allocators.catalogue import Allocator, Catalogue
from service.black_boxes import black_box
from service.core.amounts import to_billionths
from service.core.defaults import check_consistent
from service.core.errors import Conflict, TooLarge
from service.core.limits import Limits
from service.core.spec import Resource, Spec
from service.core.threads import MANY_RESOURCES, in_thread_if
from storage import allocators


async def create(catalogue: Catalogue, name: str, spec: Spec, *, seed_stated: bool) -> bool:
    """False if the same allocator was there already."""
    encoded, limits = await _checked(spec)
    start, seconds = (spec.window.start.timestamp(), spec.window.seconds) if spec.window else (None, None)
    clock = allocators.Clock(start, seconds, spec.retention_seconds)
    created, stored = await allocators.create(
        catalogue.redis, name, encoded, limits, clock, learns=spec.learn, has_horizon=bool(spec.horizon)
    )
    if not created:
        standing = asdict(msgspec.json.decode(stored, type=Spec))
        differing = [field for field, value in asdict(spec).items() if value != standing[field]]
        if differing := [field for field in differing if field != "seed" or seed_stated]:
            raise Conflict(
                f"the allocator exists, and differs in {', '.join(differing)}; "
                "PATCH its limits, horizon or learn, or DELETE it first",
                "spec_conflict",
            )
    return created


async def amend(
    catalogue: Catalogue,
    name: str,
    horizon: int | None,
    learn: bool | None,
    resources: Mapping[str, Mapping[str, Any]],
    limits: Limits,
) -> None:
    """`resources` holds, for each new or changed resource, only the fields to set."""

    async def apply(allocator: Allocator) -> None:
        stated = allocator.stated
        merged = dict(stated.resources)
        for resource, changes in resources.items():
            merged[resource] = replace(merged.get(resource, Resource()), **changes)
        if len(merged) > limits.resources:
            raise TooLarge(f"resources: that makes {len(merged)}; the limit is {limits.resources}")
        learns = stated.learn if learn is None else learn
        spec = stated.changed(resources=merged, horizon=horizon or stated.horizon, learn=learns)
        # A repeat must write too, or it would be acknowledged before the replicas have the change.
        if spec != stated or horizon not in (None, allocator.spec.horizon) or catalogue.redis.wait_replicas:
            packed = await _checked(spec)
            await allocators.amend(
                catalogue.redis, allocator.revision, *packed, learns=spec.learn, sets_horizon=bool(horizon)
            )

    await catalogue.retrying(name, apply)


async def delete(catalogue: Catalogue, name: str) -> None:
    await allocators.delete(catalogue.redis, name)
    catalogue.forget(name)


async def start_period(catalogue: Catalogue, name: str, period: int) -> None:
    current = await allocators.next_period(catalogue.redis, name, period)
    if period > current:
        raise Conflict(
            f"period: the current one is {current}, so the next is {current + 1}", "period_not_next"
        )


async def _checked(spec: Spec) -> tuple[bytes, list[int | None]]:
    """The spec and its limits, as storage takes them."""

    def check() -> tuple[bytes, list[int | None]]:
        check_consistent(spec)
        black_box(spec.algorithm).check(spec)
        maxima = (resource.max for resource in spec.resources.values())
        return msgspec.json.encode(spec), [None if most is None else to_billionths(most) for most in maxima]

    return await in_thread_if(len(spec.resources) > MANY_RESOURCES, check)
