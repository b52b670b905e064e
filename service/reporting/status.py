"""What users can read of allocators: the list, the ledger, and spend against plan."""

import asyncio
from bisect import bisect_right
from contextlib import suppress
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import asdict

from service.allocators.catalogue import Allocator, Catalogue
from service.core.amounts import from_billionths, to_billionths
from service.core.spec import Mode, Problem, Resource, Spec
from service.core.threads import MANY_RESOURCES, in_thread_if
from service.deciding.decisions import REASONS
from service.deciding.explanations import finite
from service.deciding.quotes import posted_prices
from service.deciding.views import present_progress, read_balances, view_of
from service.reporting import symptoms
from storage import allocators
from storage.errors import Refused
from storage.ledger import Balances


class _Kind(msgspec.Struct):
    problem: Problem
    mode: Mode
    learn: bool = False


async def list_allocators(catalogue: Catalogue, after: str, limit: int) -> dict[str, Any]:
    names = await allocators.names(catalogue.redis)
    first = bisect_right(names, after)
    page = names[first : first + limit]
    lines = await asyncio.gather(*(_line(catalogue, name) for name in page))
    return {"allocators": list(filter(None, lines)), "next": page[-1] if first + limit < len(names) else None}


async def _line(catalogue: Catalogue, name: str) -> dict[str, Any] | None:
    try:
        summary = await allocators.summarise(catalogue.redis, name)
    except Refused as refusal:
        # One damaged allocator must not hide the others, nor be hidden itself.
        return None if refusal.reason == "unknown_allocator" else {"name": name, "error": refusal.reason}
    return {
        "name": name,
        **asdict(msgspec.json.decode(summary.spec, type=_Kind)),
        "period": summary.period,
        "policy_version": summary.version or None,
        "requests": summary.counters.requests,
        "accepted": summary.counters.accepted,
        "value": summary.counters.value,
    }


async def describe(catalogue: Catalogue, name: str) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        spec, balances = allocator.spec, await read_balances(catalogue.redis, allocator)
        ledger = await in_thread_if(len(spec.resources) > MANY_RESOURCES, lambda: _ledger(spec, balances))
        return {
            "name": name,
            **asdict(spec),
            "horizon": allocator.stated.horizon or spec.horizon,
            "period": balances.period,
            "policy": allocator.report,
            "ledger": ledger,
            "warnings": await _warnings(catalogue, allocator, balances),
        }

    return await catalogue.retrying(name, read)


async def _warnings(catalogue: Catalogue, allocator: Allocator, balances: Balances) -> list[str]:
    warnings = symptoms.of_spec(allocator.spec)
    if allocator.report and not allocator.spec.learn and symptoms.shows_anything(balances):
        with suppress(Refused):  # the ledger is worth showing even if the policy is damaged
            policy = await catalogue.policy(allocator)
            period = symptoms.Period(allocator.spec, balances, policy, allocator.report["p"])
            warnings += symptoms.of_traffic(period)
    return warnings


def _ledger(spec: Spec, balances: Balances) -> dict[str, Any]:
    counters, used = balances.counters, balances.exact()
    ledger = {
        "requests": counters.requests,
        "accepted": counters.accepted,
        "value": counters.value,
        "stopped": bool(counters.has_stopped),
        "reasons": {reason: int(getattr(counters, reason)) for reason in REASONS.values()},
        "released": int(counters.released),
        "released_value": counters.released_value,
        "resources": {
            name: _balance(limits, spent)
            for (name, limits), spent in zip(spec.resources.items(), used, strict=True)
        },
    }
    if spec.problem == "load_balancing":
        ledger["makespan"] = from_billionths(max(used, default=0))
    return ledger


def _balance(limits: Resource, used: int) -> dict[str, Decimal | None]:
    balance: dict[str, Decimal | None] = {"used": from_billionths(used), "remaining": None}
    if limits.max is not None:
        left = to_billionths(limits.max) - used
        balance["remaining"] = from_billionths(max(left, 0))
        if left < 0:
            balance["overage"] = from_billionths(-left)
    if limits.min:
        balance["shortfall"] = from_billionths(max(to_billionths(limits.min) - used, 0))
    return balance


async def spend_against_plan(catalogue: Catalogue, name: str, progress: float | None) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        spec, balances = allocator.spec, await read_balances(catalogue.redis, allocator)
        view = view_of(balances, spec)
        now = present_progress(balances, spec) if progress is None else progress
        planned = prices = np.full(len(spec.resources), np.nan)
        if allocator.can_decide:
            policy = await catalogue.policy(allocator)
            planned = policy.planned_use(now)
            # Histories differ in their prices; show those of the middle one that serves.
            posted = posted_prices(policy, (policy.pairing.first + policy.pairing.samples) // 2, now, view)
            prices = prices if posted is None else posted

        def rows() -> list[dict[str, Any]]:
            columns = zip(
                spec.resources.items(), balances.exact(), planned.tolist(), prices.tolist(), strict=True
            )
            return [
                {"name": name, **_balance(limits, used), "max": limits.max, "min": limits.min}
                | {"planned": finite(plan), "price": finite(price)}
                for (name, limits), used, plan, price in columns
            ]

        resources = await in_thread_if(len(spec.resources) > MANY_RESOURCES, rows)
        return {"period": balances.period, "progress": now, "resources": resources}

    return await catalogue.retrying(name, read)


async def budget_use(catalogue: Catalogue, most_allocators: int) -> dict[str, dict[str, float]]:
    """By allocator and resource, the share of each positive `max` that is used."""

    async def read(allocator: Allocator) -> dict[str, float]:
        spec, used = allocator.spec, (await read_balances(catalogue.redis, allocator)).approximate()
        limited = (np.isfinite(spec.upper) & (spec.upper > 0)).nonzero()[0]
        shares = (used[limited] / spec.upper[limited]).tolist()
        return {spec.names[resource]: share for resource, share in zip(limited.tolist(), shares, strict=True)}

    use = {}
    for name in (await allocators.names(catalogue.redis))[:most_allocators]:
        with suppress(Refused):
            use[name] = await catalogue.retrying(name, read)
    return use
