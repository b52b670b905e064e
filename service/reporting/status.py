"""What users can read of allocators: the list, and each one's spec and ledger."""

import asyncio
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from service.allocators.catalogue import Allocator, Catalogue
from service.core import calendar
from service.core.placing import window_start
from service.core.spec import Mode, Problem, Resource, Spec, Window
from service.core.threads import MANY_RESOURCES, in_thread_if
from service.deciding.decisions import REASONS
from service.deciding.views import read_balances
from service.reporting import cautions, symptoms
from service.reporting.resources import describe_balances
from storage import allocators
from storage.balances import Balances
from storage.errors import Refused


class _Kind(msgspec.Struct):
    problem: Problem
    mode: Mode
    learn: bool = False


async def list_allocators(
    catalogue: Catalogue, after: str, limit: int, is_shown: Callable[[str], bool]
) -> dict[str, Any]:
    names = list(filter(is_shown, await allocators.names(catalogue.redis)))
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
            **{field: stated for field, stated in asdict(spec).items() if field not in ("kin", "restarts")},
            "resources": _as_stated(spec),
            "window": _window(spec, balances),
            "now": calendar.as_datetime(balances.clock, spec.timezone) if spec.clock == "requests" else None,
            "horizon": allocator.stated.horizon or spec.horizon,
            "period": balances.period,
            "policy": allocator.report,
            "ledger": ledger,
            "warnings": await _warnings(catalogue, allocator, balances),
        }

    return await catalogue.retrying(name, read)


def _as_stated(spec: Spec) -> dict[str, Resource]:
    if not (spec.restarts or spec.families):
        return spec.resources
    return {name: replace(own, restart=0) for name, own in spec.resources.items() if not own.is_ordinary}


def _window(spec: Spec, balances: Balances) -> Window | None:
    """A calendar's also shows the start and the length of the present period."""
    if not (spec.window and spec.window.every):
        return spec.window
    start, end = (window_start(spec, balances.window + ahead) for ahead in (0, 1))
    return Window(calendar.as_datetime(start, spec.timezone), end - start, spec.window.every)


async def _warnings(catalogue: Catalogue, allocator: Allocator, balances: Balances) -> list[str]:
    spec = allocator.spec
    warnings = (
        symptoms.of_spec(allocator.stated) + cautions.of_members(spec) + cautions.of_clock(spec, balances)
    )
    warnings += cautions.of_admission(spec)
    if allocator.report and symptoms.shows_anything(spec, balances):
        with suppress(Refused):  # the ledger is worth showing even if the policy is damaged
            policy = await catalogue.policy(allocator)
            period = symptoms.Period(allocator.spec, balances, policy, allocator.report["p"])
            warnings += symptoms.of_traffic(period)
    return warnings


def _ledger(spec: Spec, balances: Balances) -> dict[str, Any]:
    counters, resources = balances.counters, describe_balances(spec, balances)
    ledger = {
        "requests": counters.requests,
        "accepted": counters.accepted,
        "value": counters.value,
        "stopped": bool(counters.has_stopped),
        "reasons": {reason: int(getattr(counters, reason)) for reason in REASONS.values()},
        "released": int(counters.released),
        "released_value": counters.released_value,
        "resources": resources,
    }
    if spec.problem == "load_balancing":
        ledger["makespan"] = max((balance["used"] for balance in resources.values()), default=0)
    return ledger
