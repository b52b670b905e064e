"""Resources' balances, spend against plan, and prices: all that are declared, one by name, or a family's."""

from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np

from service.allocators.catalogue import Allocator, Catalogue
from service.core import calendar
from service.core.accounts import Accounts
from service.core.amounts import from_billionths, to_billionths
from service.core.arrays import padded
from service.core.calendar import Calendar
from service.core.errors import NotFound
from service.core.placing import window_start
from service.core.request import unknown_resource
from service.core.spec import Resource, Spec
from service.core.threads import MANY_RESOURCES, in_thread_if
from service.deciding.explanations import finite
from service.deciding.views import all_of, present_progress, read_balances, view_of
from service.reporting.members import page_of, place_of
from storage.balances import Balance, Balances


def describe_balances(spec: Spec, found: Balances) -> dict[str, dict[str, Any]]:
    """For the ledger of a status. A field that would tell nothing is left out."""
    ends, families = _ends(spec, found), set(spec.families.values())
    described = {}
    for index, ((name, limits), balance) in enumerate(
        zip(spec.resources.items(), found.exact(), strict=True)
    ):
        if limits.is_ordinary:
            continue
        described[name] = fields = _balance(limits, balance, index in families)
        if limits.resets != "period" or spec.window:
            fields["resets_at"] = _resets_at(limits, balance, spec, ends)
    return described


async def spend_against_plan(catalogue: Catalogue, name: str, progress: float | None) -> dict[str, Any]:
    return await catalogue.retrying(name, lambda allocator: _page(catalogue, allocator, None, progress))


async def one_resource(catalogue: Catalogue, name: str, resource: str) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        if resource not in allocator.spec.index and not allocator.spec.allows(resource):
            raise NotFound(unknown_resource(resource, allocator.spec).detail, "unknown_resource")
        page = await _page(catalogue, allocator, [resource], None)
        return dict(page["resources"][0])

    return await catalogue.retrying(name, read)


async def members(catalogue: Catalogue, name: str, family: str, after: str, limit: int) -> dict[str, Any]:
    """A page of those in use."""
    place = place_of(after)

    async def read(allocator: Allocator) -> dict[str, Any]:
        names, following = await page_of(catalogue.redis, allocator, family, place, limit)
        page = await _page(catalogue, allocator, names, None)
        return page | {
            "resources": [
                row for row in page["resources"] if row["used"] or "extra" in row or "credit" in row
            ],
            "next": following and str(following),
        }

    return await catalogue.retrying(name, read)


async def _page(
    catalogue: Catalogue, allocator: Allocator, names: list[str] | None, progress: float | None
) -> dict[str, Any]:
    spec, accounts = allocator.spec, Accounts(allocator.spec)
    shown = [name for name, own in spec.resources.items() if not own.is_ordinary] if names is None else names
    numbers = [spec.index[name] if name in spec.index else accounts[name] for name in shown]
    found = await read_balances(catalogue.redis, allocator, all_of(accounts))
    now = present_progress(found, spec) if progress is None else progress
    planned = prices = np.full(accounts.count, np.nan)
    if allocator.can_decide:
        policy = await catalogue.policy(allocator)
        planned = padded(policy.planned_use(now), accounts.count, np.nan)
        # Histories differ in their prices; show those of the middle one that serves.
        position = (policy.pairing.first + policy.pairing.samples) // 2
        posted = policy.posted_prices(accounts, position, now, view_of(found, spec))
        prices = prices if posted is None else posted

    def rows() -> list[dict[str, Any]]:
        exact, limits, ends = found.exact(), list(spec.resources.values()), _ends(spec, found)
        resource, families = accounts.resource.tolist(), set(spec.families.values())

        def row(number: int) -> dict[str, Any]:
            own, balance = limits[resource[number]], exact[number]
            final = max(min(balance.settled, balance.used), 0)
            return {
                "name": accounts.name_of(number),
                **_balance(own, balance, number in families),
                "held": from_billionths(balance.used - final),
                "final": from_billionths(final),
                "max": own.max,
                "min": own.min,
                "resets_at": _resets_at(own, balance, spec, ends),
                "planned": finite(float(planned[number])),
                "price": finite(float(prices[number])),
            }

        return list(map(row, numbers))

    resources = await in_thread_if(len(spec.resources) > MANY_RESOURCES, rows)
    return {"period": found.period, "progress": now, "resources": resources}


def _balance(limits: Resource, balance: Balance, is_family: bool) -> dict[str, Any]:
    fields: dict[str, Decimal | int | None] = {"used": from_billionths(balance.used), "remaining": None}
    for field, amount in (("extra", balance.extra - balance.credit), ("credit", balance.credit)):
        if amount:
            fields[field] = from_billionths(amount)
    if is_family:
        return fields | {"members": balance.members}
    if limits.max is not None:
        left = to_billionths(limits.max) + balance.extra - balance.used
        fields["remaining"] = from_billionths(max(left, 0))
        if left < 0:
            fields["overage"] = from_billionths(-left)
    if limits.min:
        fields["shortfall"] = from_billionths(max(to_billionths(limits.min) - balance.used, 0))
    return fields


def _ends(spec: Spec, found: Balances) -> dict[Calendar, float]:
    """When each calendar in use next resets."""
    ends = {
        each: each.next_reset(found.clock, spec.timezone)
        for each in set(spec.calendars)
        if each.every in calendar.USUAL_SECONDS
    }
    return ends | ({Calendar("period"): window_start(spec, found.window + 1)} if spec.window else {})


def _resets_at(own: Resource, balance: Balance, spec: Spec, ends: dict[Calendar, float]) -> datetime | None:
    """For a rolling limit, when some use next leaves it."""
    end = (balance.next_end or None) if own.rolling_seconds else ends.get(own.calendar)
    return None if end is None else calendar.as_datetime(end, spec.timezone)
