"""What a `PATCH` makes of a spec."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from service.core.defaults import resource_from, with_family_resets, with_resources
from service.core.errors import Invalid, TooLarge, quoted
from service.core.limits import Limits
from service.core.spec import FAMILY_MARK, Admission, Resource, Spec

Fields = Mapping[str, Any]


class Patch(NamedTuple):
    horizon: int | None
    learn: bool | None
    # For each new or changed resource, only the fields to set. None makes a member an ordinary one again.
    resources: Mapping[str, Fields | None]
    extras: Mapping[str, Decimal]
    now: float | str | None
    journal_entries: int | None
    admission: Admission | UnsetType | None
    as_sent: Fields  # for the journal


def patched(stated: Spec, patch: Patch, limits: Limits) -> Spec:
    merged = dict(stated.resources)
    changes = {name: fields for name, fields in patch.resources.items() if fields is not None}
    if not stated.window:
        changes |= with_family_resets({name: each for name, each in changes.items() if name not in merged})
    families = {
        name: fields for name, fields in changes.items() if name in merged and name.endswith(FAMILY_MARK)
    }
    for name, fields in families.items():
        merged[name] = _changed(name, merged[name], fields, stated)
    if families:
        merged |= _following_their_families(stated, merged)

    for name, stated_fields in ({**patch.resources} | changes).items():
        index = stated.family_of(name)
        family = None if index is None else merged[stated.names[index]]
        own = merged.get(name)
        if stated_fields is None:
            if family is None:
                advice = "only a member of a family can be null; write {} for no limit"
                raise Invalid(f"resources[{quoted(name)}]: {advice}")
            if own:
                merged[name] = replace(family, is_ordinary=True)
        elif own is None or own.is_ordinary:
            merged[name] = _declared(name, family, stated_fields, stated)
        elif name not in families:
            merged[name] = _changed(name, own, stated_fields, stated)
    if len(merged) > limits.resources:
        raise TooLarge(f"resources: that makes {len(merged)}; the limit is {limits.resources}")

    spec = with_resources(stated, merged)
    if patch.admission is not UNSET:
        spec = spec.changed(admission=patch.admission)
    restarts = max([stated.restarts, *(each.restart for each in merged.values())])
    learns = stated.learn if patch.learn is None else patch.learn
    kin = _kin(stated, spec)
    entries = stated.journal_entries if patch.journal_entries is None else patch.journal_entries
    horizon = patch.horizon or stated.horizon
    return spec.changed(horizon=horizon, learn=learns, kin=kin, restarts=restarts, journal_entries=entries)


def moved_to_their_families(stated: Spec, spec: Spec) -> list[str]:
    """The members that are ordinary again, and had an account on a calendar of their own."""
    return [
        name
        for name in stated.names
        if spec.resources[name].is_ordinary and spec.is_kin(name) and not stated.is_kin(name)
    ]


def _changed(name: str, own: Resource, fields: Fields, spec: Spec) -> Resource:
    if spec.season_days and fields.get("resets") == "period":
        fields = {**fields, "resets": "never"}
    for field in ("resets", "rolling_seconds"):
        if fields.get(field, standing := getattr(own, field)) != standing:
            detail = f"is {standing!r}, and changing it would lose the spend; add a new resource"
            raise Invalid(f"resources[{quoted(name)}].{field}: {detail}", "inconsistent_spec")
    changed = resource_from(name, fields, spec.timezone, own)
    return changed if changed.start == own.start else replace(changed, restart=spec.restarts + 1)


def _declared(name: str, family: Resource | None, fields: Fields, spec: Spec) -> Resource:
    if family is None:
        return resource_from(name, fields, spec.timezone)
    if any(
        fields.get(field, own := getattr(family, field)) != own for field in ("resets", "rolling_seconds")
    ):
        return resource_from(name, fields, spec.timezone, Resource(family.max, family.min, family.max_use))
    return _changed(name, family, fields, spec)


def _following_their_families(stated: Spec, merged: Mapping[str, Resource]) -> dict[str, Resource]:
    """An ordinary member has its family's limits, and any member on its family's calendar stays on it."""
    following = {}
    for name, own in stated.resources.items():
        if (index := stated.family_of(name)) is None:
            continue
        before, family = stated.resources[stated.names[index]], merged[stated.names[index]]
        if own.is_ordinary:
            following[name] = replace(family, is_ordinary=True)
        elif own.calendar == before.calendar:
            following[name] = replace(own, start=family.start, restart=family.restart)
    return following


def _kin(stated: Spec, spec: Spec) -> tuple[str, ...]:
    """A member counts in its family's total only while their spans are the same."""

    def is_in_step(name: str, within: Spec) -> bool:
        index = within.family_of(name)
        return index is not None and within.resources[name].calendar == within.calendars[index]

    staying = [name for name in spec.kin if name.endswith(FAMILY_MARK) or is_in_step(name, spec)]
    returning = [
        name
        for name in stated.names
        if spec.resources[name].is_ordinary and not stated.is_kin(name) and not is_in_step(name, stated)
    ]
    return (*staying, *returning)
