"""`allotment status`"""

import argparse
import re
from datetime import datetime
from zoneinfo import ZoneInfo

from allotment.cli import exits, output, remote
from allotment.client import Client
from allotment.client.replies import Allocator, Drift, Learning, ResourceStatus

SHOWN_RESOURCES, SHOWN_REFITS = 25, 5
# A price at which the whole budget is worth less than this share of one request is rounding noise.
NOISE = 1e-3
_DATED = re.compile(r":.*([0-9]{4}-[0-9]{2}-[0-9]{2})$")
_PAGE_ALLOCATORS = _PAGE_MEMBERS = 1000


def run(args: argparse.Namespace) -> int:
    with remote.connect(args) as client:
        if not args.name:
            _list(client, args.json)
        elif args.json:
            print(output.as_json(client.status(args.name)))
        else:
            allocator, spend = client.status(args.name), client.resources(args.name)
            _print_summary(allocator, spend.progress)
            resources = spend.resources + _members(client, allocator, spend.resources, args.all)
            _print_resources(_without_noise(resources, allocator), _today(allocator), args.all)
            if allocator.learn:
                _print_learning(client.learning(args.name), args.all)
            output.print_warnings(
                allocator.warnings + (allocator.policy.warnings if allocator.policy else []), args.name
            )
    return exits.OK


def _list(client: Client, as_json: bool) -> None:
    page = client.allocators(limit=_PAGE_ALLOCATORS)
    found = page.allocators
    while page.next is not None:
        page = client.allocators(after=page.next, limit=_PAGE_ALLOCATORS)
        found += page.allocators
    if as_json:
        print(output.as_json({"allocators": found}))
    elif not found:
        print("There are no allocators yet; make one with `allotment create`.")
    else:
        titles = ("NAME", "PROBLEM", "MODE", "ERROR", "PERIOD", "POLICY", "REQUESTS", "ACCEPTED", "VALUE")
        fields = (
            "name",
            "problem",
            "mode",
            "error",
            "period",
            "policy_version",
            "requests",
            "accepted",
            "value",
        )
        output.print_table(
            titles, [[getattr(one, field) for field in fields] for one in found], text_columns=4
        )


def _members(
    client: Client, allocator: Allocator, declared: list[ResourceStatus], every: bool
) -> list[ResourceStatus]:
    """Those in use: all of them, or each family's first page."""
    found: list[ResourceStatus] = []
    for family in (one.name for one in declared if one.members):
        after: str | None = ""
        while after is not None:
            page = client.members(allocator.name, family, after=after, limit=_PAGE_MEMBERS)
            found += [one for one in page.resources if one.name not in allocator.resources]
            after = page.next if every else None
    return sorted(found, key=lambda one: one.name)


def _without_noise(resources: list[ResourceStatus], allocator: Allocator) -> list[ResourceStatus]:
    worth = abs(allocator.policy.simulated_value / allocator.policy.samples) if allocator.policy else 0.0
    for one in resources:
        if one.price and abs(one.price) * float(one.max or one.min or one.used or 1) < NOISE * worth:
            one.price = 0.0
    return resources


def _print_summary(allocator: Allocator, progress: float) -> None:
    ledger = allocator.ledger
    print(output.spec_line(allocator))
    print(output.policy_line(allocator.policy) if allocator.policy else "not trained yet")
    if allocator.policy and allocator.policy.check_detail:
        print(allocator.policy.check_detail)
    totals = [
        output.counted(ledger.requests, "request"),
        f"{ledger.accepted:,} accepted",
        f"value {output.shown(ledger.value - ledger.released_value)}",
    ]
    if ledger.released:
        totals.append(f"{ledger.released:,} released")
    if ledger.makespan is not None:
        totals.append(f"makespan {output.shown(ledger.makespan)}")
    season = allocator.season_days
    when = f"season of {season} days" if season else f"period {allocator.period}"
    reached = ", past the horizon" if progress > 1.005 else f", progress {progress:.0%}"
    state = ", stopped" if ledger.stopped else "" if season else reached
    print(f"{when}{state}: {', '.join(totals)}")
    if reasons := [f"{count:,} {output.shown(reason)}" for reason, count in ledger.reasons.items() if count]:
        print(f"reasons: {', '.join(reasons)}")


def _today(allocator: Allocator) -> str:
    return (allocator.now or datetime.now(ZoneInfo(allocator.timezone))).date().isoformat()


def _is_past(resource: ResourceStatus, today: str) -> bool:
    dated = _DATED.search(resource.name)
    return dated is not None and dated[1] < today


def _print_resources(resources: list[ResourceStatus], today: str, every: bool) -> None:
    rows = sorted(resources, key=lambda one: _is_past(one, today))
    if not every and len(resources) > SHOWN_RESOURCES:
        rows = sorted(
            resources,
            key=lambda one: (bool(one.members), not _is_past(one, today), _share_used(one) or 0, one.used),
            reverse=True,
        )[:SHOWN_RESOURCES]
    if rows:
        print()
        is_settled = any(one.final for one in rows)
        lines = [_cells(resource, is_settled, _is_past(resource, today)) for resource in rows]
        output.print_table(list(lines[0]), [list(line.values()) for line in lines])
    if len(rows) < len(resources):
        print(
            f"These are the {len(rows)} fullest of {len(resources):,} that were read; --all shows the rest."
        )


def _print_learning(learning: Learning, every: bool) -> None:
    facts = [f"{output.counted(learning.kept, 'request')} kept", output.counted(learning.refits, "refit")]
    facts += ["refitting now"] * learning.refitting
    facts += [f"{output.counted(learning.failures, 'attempt')} failed since; see the log"] * bool(
        learning.failures
    )
    print(f"\nlearning: {', '.join(facts)}")
    if not learning.history:
        return
    print("Traffic, value and use are live over forecast. LIVE is live traffic's share of the new forecast.")
    rows = [
        (
            refit.period,
            f"{refit.progress:.1%}",
            refit.requests,
            *_ratios(refit.drift),
            None if refit.live_share is None else f"{refit.live_share:.0%}",
            refit.policy or "unchanged",
        )
        for refit in (learning.history if every else learning.history[-SHOWN_REFITS:])
    ]
    titles = ("PERIOD", "PROGRESS", "REQUESTS", "TRAFFIC", "VALUE", "USE", "LIVE", "POLICY")
    output.print_table(titles, rows, text_columns=0)


def _ratios(drift: Drift) -> list[str | None]:
    return [None if ratio is None else f"{ratio:.2f}x" for ratio in (drift.traffic, drift.value, drift.use)]


def _cells(one: ResourceStatus, is_settled: bool, is_past: bool) -> dict[str, output.Cell]:
    return {
        "RESOURCE": one.name,
        "USED": one.used,
        "HELD": one.held if is_settled else None,
        "FINAL": one.final if is_settled else None,
        "FULL": None if (share := _share_used(one)) is None else f"{share:.0%}",
        "MEMBERS": one.members,
        "PLANNED": one.planned,
        "MIN": one.min,
        "MAX": one.max,
        "EXTRA": one.extra,
        "REMAINING": "past" if is_past else one.remaining,
        "OVERAGE": one.overage or None,
        "PRICE": None if is_past else one.price,
        "RESETS": f"{one.resets_at:%Y-%m-%d %H:%M}" if one.resets_at else None,
    }


def _share_used(resource: ResourceStatus) -> float | None:
    if not resource.max or resource.members is not None:
        return None
    return float(resource.used / (resource.max + (resource.extra or 0)))
