"""Requests from several rows: the options of one request, or the items of one order."""

from collections import defaultdict
from collections.abc import Sequence

from service.core.amounts import Amount
from service.core.errors import Invalid, quoted
from service.core.request import Option, Outcome, Request


def joined(
    rows: Sequence[int], requests: Sequence[Request], keys: Sequence[str], is_order: bool, has_options: bool
) -> dict[int, Request]:
    """By their first rows. Each of `requests` is one row's, and those with one key are joined."""
    groups: defaultdict[str, list[tuple[int, Request]]] = defaultdict(list)
    for key, row, request in zip(keys, rows, requests, strict=True):
        groups[key].append((row, request))
    found = {}
    for key, ((first_row, first), *others) in groups.items():
        found[first_row] = first
        if others and is_order:
            _add_up(first, [request for _, request in others])
            continue
        for row, other in others:
            if not has_options or other.time != first.time:
                cure = (
                    "give them one time"
                    if has_options
                    else "give them an --option each, or add them up with --order"
                )
                raise Invalid(f"row {row}: has the id {quoted(key)}, as row {first_row} has; {cure}")
            first.options += other.options
    return found


def _add_up(first: Request, others: list[Request]) -> None:
    """An order comes with its earliest row."""
    items: defaultdict[str, list[tuple[float, Option]]] = defaultdict(list)
    times = [float(each.time) for each in (first, *others) if each.time is not None]
    start = min(times, default=0.0)
    for each in (first, *others):
        items[each.options[0].id].append((float(each.time or start) - start, each.options[0]))
    first.time, first.options = start if times else None, list(map(_sum, items.values()))


def _sum(items: list[tuple[float, Option]]) -> Option:
    """Each after its delay. An option has one outcome, so all is held until the last item ends."""
    options = [option for _, option in items]
    whole = Option(
        options[0].id, _total([each.value for each in options]), _uses([each.use for each in options])
    )
    if any(option.outcome for option in options):
        finals = [(option, option.outcome or Outcome()) for option in options]
        values = [option.value if final.value is None else final.value for option, final in finals]
        ends = [
            delay + each.outcome.seconds
            for delay, each in items
            if each.outcome and each.outcome.seconds is not None
        ]
        whole.outcome = Outcome(
            _total(values) if any(final.value is not None for _, final in finals) else None,
            _uses([option.use if final.use is None else final.use for option, final in finals]),
            max(ends, default=None),
        )
    return whole


def _uses(uses: list[dict[str, Amount]]) -> dict[str, Amount]:
    amounts: defaultdict[str, list[float]] = defaultdict(list)
    for use in uses:
        for name, amount in use.items():
            amounts[name].append(float(amount))
    return {name: _total(each) for name, each in amounts.items()}


def _total(numbers: list[float]) -> float:
    """To fifteen digits, so that 0.1 and 0.2 are 0.3."""
    return float(f"{sum(numbers):.15g}")
