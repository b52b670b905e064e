"""What `allotment decide` prints for each request: a line of a table, of JSON or of CSV."""

from collections.abc import Iterable
from typing import NamedTuple

from allotment.cli import exits, output
from allotment.client import ApiError, Decision

_TITLES = ("ID", "OPTION", "REASON", "VALUE", "DETAIL")
_WIDTHS = (32, 16, 10, 12, 0)


class Item(NamedTuple):
    """A request of the input."""

    row: int  # in a table, as a spreadsheet shows it; a line of NDJSON; or a place in a list, from 1
    place: str
    text: bytes


def print_table_line(item: Item, slot: Decision | ApiError, is_first: bool) -> None:
    if is_first:
        print(_line(_TITLES))
    print(_line(_cells(item, slot)))


def print_json_line(item: Item, slot: Decision | ApiError, is_first: bool) -> None:
    if isinstance(slot, Decision):
        print(output.as_json(slot))
        return
    id, *_, detail = _cells(item, slot)
    print(output.as_json({"id": id, "error": {"status": slot.status, "code": slot.code, "detail": detail}}))


def print_csv_line(item: Item, slot: Decision | ApiError, is_first: bool) -> None:
    if is_first:
        output.print_csv(["row", *map(str.lower, _TITLES)])
    output.print_csv([item.row, *_cells(item, slot)])


def _cells(item: Item, slot: Decision | ApiError) -> tuple[output.Cell, ...]:
    if isinstance(slot, ApiError):
        detail = f"{item.place}: {exits.in_commands(slot.detail)}"
        return slot.ids[0] if slot.ids else None, None, "error", None, detail
    details = [word for word in ("replayed", "released") if getattr(slot, word)]
    if short := [name for name in slot.blocked_by if name not in (slot.past or ())]:
        details.append(f"short of {', '.join(short)}")
    if slot.past:
        details.append(f"past: {', '.join(slot.past)}")
    if limited := {name: each for name, each in (slot.balances or {}).items() if each.remaining is not None}:
        details.append(
            f"left {', '.join(f'{name}={output.shown(n.remaining)}' for name, n in limited.items())}"
        )
    if slot.retry_after_seconds is not None:
        details.append(f"retry in {output.shown(slot.retry_after_seconds)} s")
    if slot.least_value:
        details.append(f"worthwhile from {output.shown(slot.least_value)}")
    if slot.explain:
        for title, numbers in (("prices", slot.explain.prices), ("scores", slot.explain.scores)):
            details.append(f"{title} {', '.join(f'{name}={output.shown(n)}' for name, n in numbers.items())}")
    return slot.id, slot.option, slot.reason, None if slot.option is None else slot.value, "; ".join(details)


def _line(cells: Iterable[output.Cell]) -> str:
    return output.aligned(map(output.shown, cells), _WIDTHS, (title != "VALUE" for title in _TITLES))
