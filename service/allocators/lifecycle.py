"""Create, change and delete allocators, and start their periods."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import asdict, replace

from service.allocators.catalogue import Allocator, Catalogue, packed_zone
from service.allocators.references import family_reference, numbered, references_of
from service.black_boxes import black_box
from service.core.accounts import Accounts
from service.core.amounts import to_billionths
from service.core.calendar import DAY_SECONDS
from service.core.defaults import check_consistent, with_family_resets, with_resources
from service.core.errors import AllotmentError, Conflict, Invalid, TooLarge, quoted
from service.core.limits import Limits
from service.core.request import check_use, clock_time, unknown_resource
from service.core.spec import Resource, Spec, Window
from service.core.threads import MANY_RESOURCES, in_thread_if
from storage import allocators, layout


class Patch(NamedTuple):
    horizon: int | None
    learn: bool | None
    resources: Mapping[str, Mapping[str, Any]]  # for each new or changed resource, only the fields to set
    extras: Mapping[str, Decimal]
    now: float | str | None


async def create(
    catalogue: Catalogue, name: str, spec: Spec, as_in_format_2: Callable[[], Spec], *, seed_stated: bool
) -> bool:
    """False if the same allocator was there already, though an older release may have read it otherwise."""
    encoded, limits = await _checked(spec)
    created, stored = await allocators.create(
        catalogue.redis, name, encoded, limits, _times(spec), packed_zone(spec.timezone), learns=spec.learn
    )
    if created:
        return True
    standing = asdict(msgspec.json.decode(stored, type=Spec))

    def differences(asked: Spec) -> list[str]:
        ignored = ("kin",) if seed_stated else ("kin", "seed")
        return [
            field
            for field, value in asdict(asked).items()
            if value != standing[field] and field not in ignored
        ]

    if (differing := differences(spec)) and differences(as_in_format_2()):
        raise Conflict(
            f"the allocator exists, and differs in {', '.join(differing)}; "
            "PATCH its limits, horizon or learn, or DELETE it first",
            "spec_conflict",
        )
    return False


async def amend(catalogue: Catalogue, name: str, patch: Patch, limits: Limits) -> None:
    async def apply(allocator: Allocator) -> None:
        stated = allocator.stated
        spec = await in_thread_if(
            len(patch.resources) > MANY_RESOURCES, lambda: _patched(stated, patch, limits)
        )
        is_changed = spec != stated or patch.horizon not in (None, allocator.spec.horizon)
        # A repeat must write too, or it would be acknowledged before the replicas have the change.
        if is_changed or patch.extras or patch.now is not None or catalogue.redis.wait_replicas:
            amendment = allocators.Amendment(
                *await _checked(spec),
                layout.pack_calendars(spec.resets),
                is_changed,
                spec.learn,
                bool(patch.horizon),
                *_top_ups(spec, patch.extras),
                limits.members,
                None if patch.now is None else _now(patch.now, spec),
            )
            await allocators.amend(catalogue.redis, allocator.revision, amendment)

    await catalogue.retrying(name, apply)


async def delete(catalogue: Catalogue, name: str) -> None:
    await allocators.delete(catalogue.redis, name)
    catalogue.forget(name)


async def start_period(catalogue: Catalogue, name: str, period: int) -> None:
    if period > 1 and (await catalogue.fresh(name)).spec.season_days:
        raise Conflict(
            "period: an allocator with season_days has no periods; it rolls on by itself", "no_periods"
        )
    current = await allocators.next_period(catalogue.redis, name, period)
    if period > current:
        raise Conflict(
            f"period: the current one is {current}, so the next is {current + 1}", "period_not_next"
        )


def _times(spec: Spec) -> allocators.Times:
    window = spec.window or Window()
    start = window.start.timestamp() if window.start else None
    # With seasons there are no periods to drop old records, so they are kept for a season.
    by_season = spec.season_days is not None and spec.retention_seconds is None
    retention = (spec.season_days or 0) * DAY_SECONDS if by_season else spec.retention_seconds
    calendars = layout.pack_calendars(spec.resets)
    clock = layout.pack_clock(
        spec.clock == "requests", window.every, by_season, max(start or 0, 0), calendars
    )
    return allocators.Times(clock, start, window.seconds, retention)


def _patched(stated: Spec, patch: Patch, limits: Limits) -> Spec:
    merged = dict(stated.resources)
    added = {name: fields for name, fields in patch.resources.items() if name not in merged}
    for name, changes in {**patch.resources, **({} if stated.window else with_family_resets(added))}.items():
        if name in merged and changes.get("resets", merged[name].resets) != merged[name].resets:
            if not (stated.season_days and (changes["resets"], merged[name].resets) == ("period", "never")):
                detail = (
                    f"is {merged[name].resets!r}, and changing it would lose the spend; add a new resource"
                )
                raise Invalid(f"resources[{quoted(name)}].resets: {detail}", "inconsistent_spec")
            changes = {**changes, "resets": "never"}
        family = None if name in merged else stated.family_of(name)
        merged[name] = replace(
            merged.get(name if family is None else stated.names[family], Resource()), **changes
        )
    if len(merged) > limits.resources:
        raise TooLarge(f"resources: that makes {len(merged)}; the limit is {limits.resources}")
    learns = stated.learn if patch.learn is None else patch.learn
    return with_resources(stated, merged).changed(horizon=patch.horizon or stated.horizon, learn=learns)


def _top_ups(spec: Spec, extras: Mapping[str, Decimal]) -> tuple[dict[int, int], bytes]:
    """A top-up of a family is one for each of its members."""
    for name in extras:
        if name not in spec.index and not spec.allows(name):
            raise unknown_resource(name, spec).at("resources")
    check_use([name for name in extras if spec.allows(name)], spec, "resources")
    accounts = Accounts(spec)
    of_families = {
        spec.index[name]: to_billionths(extra) for name, extra in extras.items() if not spec.allows(name)
    }
    others = numbered({name: extra for name, extra in extras.items() if spec.allows(name)}, accounts)
    references = references_of(accounts) + b"".join(family_reference(spec, index) for index in of_families)
    return {**others, **of_families}, references


def _now(stated: float | str, spec: Spec) -> float:
    try:
        return clock_time(stated, spec)
    except AllotmentError as error:
        raise error.at("now") from None


async def _checked(spec: Spec) -> tuple[bytes, list[int | None]]:
    """The spec and its limits, as storage takes them."""

    def check() -> tuple[bytes, list[int | None]]:
        check_consistent(spec)
        black_box(spec.algorithm).check(spec)
        maxima = (resource.max for resource in spec.resources.values())
        return msgspec.json.encode(spec), [None if most is None else to_billionths(most) for most in maxima]

    return await in_thread_if(len(spec.resources) > MANY_RESOURCES, check)
