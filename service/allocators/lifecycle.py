"""Create, change and delete allocators, and start their periods."""

import struct
from collections.abc import Callable, Mapping
from decimal import Decimal

import msgspec
from msgspec.structs import asdict

from service.allocators.catalogue import Allocator, Catalogue, packed_zone
from service.allocators.notes import note
from service.allocators.patching import Patch, moved_to_their_families, patched
from service.allocators.references import declared_reference, family_reference, numbered, references_of
from service.black_boxes import black_box
from service.core.accounts import Accounts
from service.core.amounts import to_billionths
from service.core.calendar import DAY_SECONDS
from service.core.defaults import ADMISSION_RETENTION_SECONDS, check_consistent
from service.core.errors import AllotmentError, Conflict
from service.core.limits import Limits
from service.core.request import check_named_count, clock_time, unknown_resource
from service.core.spec import Spec, Window
from service.core.threads import MANY_RESOURCES, in_thread_if
from storage import allocators, layout


async def create(
    catalogue: Catalogue, name: str, spec: Spec, as_in_format_2: Callable[[], Spec], *, seed_stated: bool
) -> bool:
    """False if the same allocator was there already, though an older release may have read it otherwise."""
    encoded, limits = await _checked(spec)
    created, stored = await allocators.create(
        catalogue.redis,
        name,
        encoded,
        limits,
        _times(spec),
        packed_zone(spec.timezone),
        learns=spec.learn,
        journal_entries=spec.journal_entries,
    )
    if created:
        return True
    standing = asdict(msgspec.json.decode(stored, type=Spec))

    def differences(asked: Spec) -> list[str]:
        ignored: tuple[str, ...] = ("kin", "restarts") if seed_stated else ("kin", "restarts", "seed")
        if asked.admission and standing["retention_seconds"] is None:  # it got its admission by a PATCH
            ignored += ("retention_seconds",) * (asked.retention_seconds == ADMISSION_RETENTION_SECONDS)
        return [
            field
            for field, value in asdict(asked).items()
            if value != standing[field] and field not in ignored
        ]

    if (differing := differences(spec)) and differences(as_in_format_2()):
        raise Conflict(
            f"the allocator exists, and differs in {', '.join(differing)}; "
            "PATCH its limits, horizon, learn or journal_entries, or DELETE it first",
            "spec_conflict",
        )
    return False


async def amend(catalogue: Catalogue, name: str, patch: Patch, limits: Limits) -> None:
    nonce = allocators.new_token()

    async def apply(allocator: Allocator) -> None:
        stated = allocator.stated
        spec = await in_thread_if(
            len(patch.resources) > MANY_RESOURCES, lambda: patched(stated, patch, limits)
        )
        is_changed = spec != stated or patch.horizon not in (None, allocator.spec.horizon)
        has_effect = bool(is_changed or patch.extras or patch.now is not None)
        # A repeat must write too, or it would be acknowledged before the replicas have the change.
        if has_effect or catalogue.redis.wait_replicas:
            encoded, maxima = await _checked(spec)
            amendment = allocators.Amendment(
                encoded,
                maxima,
                _shared_calendars(spec),
                is_changed,
                spec.learn,
                bool(patch.horizon),
                *_changes_to_accounts(stated, spec, patch.extras),
                limits.members,
                None if patch.now is None else _now(patch.now, spec),
                spec.journal_entries,
                note(update=patch.as_sent) if has_effect and spec.journal_entries else note(),
                nonce,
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
    current = await allocators.next_period(catalogue.redis, name, period, note(update={"period": period}))
    if period > current:
        raise Conflict(
            f"period: the current one is {current}, so the next is {current + 1}", "period_not_next"
        )


def _times(spec: Spec) -> allocators.Times:
    window = spec.window or Window()
    start = window.start.timestamp() if window.start and window.seconds else None
    # With seasons there are no periods to drop old records, so they are kept for a season.
    by_season = spec.season_days is not None and spec.retention_seconds is None
    retention = (spec.season_days or 0) * DAY_SECONDS if by_season else spec.retention_seconds
    calendars = _shared_calendars(spec)
    clock = layout.pack_clock(
        spec.clock == "requests", window.every, window.local_start, by_season, max(start or 0, 0), calendars
    )
    return allocators.Times(clock, start, window.seconds, retention)


def _changes_to_accounts(
    stated: Spec, spec: Spec, extras: Mapping[str, Decimal]
) -> tuple[bytes, dict[int, int], bytes]:
    """The moves, the top-ups and their references. A top-up of a family is one for each of its members."""
    for name in extras:
        if name not in spec.index and not spec.allows(name):
            raise unknown_resource(name, spec).at("resources")
    moved = moved_to_their_families(stated, spec)
    check_named_count([*moved, *filter(spec.allows, extras)], spec, "resources")
    accounts = Accounts(spec)
    of_families = {
        spec.index[name]: to_billionths(extra) for name, extra in extras.items() if not spec.allows(name)
    }
    others = numbered({name: extra for name, extra in extras.items() if spec.allows(name)}, accounts)
    moves, references = [], [family_reference(spec, index) for index in of_families]
    for spare, name in enumerate(moved, accounts.count):
        is_named = accounts[name] in stated.named
        moves.append(struct.pack("<II", accounts[name], spare if is_named else accounts[name]))
        references += [declared_reference(stated, name, spare)] * is_named
    return b"".join(moves), {**others, **of_families}, references_of(accounts) + b"".join(references)


def _shared_calendars(spec: Spec) -> bytes:
    return layout.pack_calendars(each.every for each in spec.calendars if not each.is_own)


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
