"""Gather a table's rows into samples, in the order in which each request first appears."""

from array import array
from collections import OrderedDict
from collections.abc import Iterator

import msgspec
import numpy as np

from api.formats.readers.cells import folded
from api.formats.readers.source import CHUNK_SAMPLES
from api.formats.readers.table import Entry, Table
from api.formats.readers.table_finals import Final
from api.formats.readers.totals import is_sum_of_rest
from service.core.errors import Invalid, TooLarge, quoted
from service.core.request import Option, Request

CHUNK_CELLS = 100_000
# While a request waits for a later row, all after it wait in memory too.
MOST_WAITING_CELLS = 2_000_000
_SORT_ADVICE = "too many rows lie between the rows of one request; sort the file by request"


class _Draft(msgspec.Struct, gc=False):
    request: str | None
    first_row: int
    last_run_row: int  # where the last run of its rows starts
    cells: int = 0
    options: dict[str, Option] = {}
    values: dict[str, float] = {}
    position: dict[str, float] = {}
    finals: dict[tuple[str, str], Final] = {}  # by option and field


def samples_of_table(table: Table, first_rows: "array[int]") -> Iterator[list[Request]]:
    """Each request's first row is added to `first_rows`."""
    chunk: list[Request] = []
    cells, count, value_total, first_value, last_value = 0, 0, 0.0, 0.0, 0.0
    for draft in _complete_drafts(table):
        chunk.append(_sample(draft, table))
        first_rows.append(draft.first_row)
        cells += draft.cells
        last_value = sum(draft.values.values())
        first_value = first_value if len(first_rows) > 1 else last_value
        count, value_total = count + bool(last_value), value_total + last_value
        if len(chunk) == CHUNK_SAMPLES or cells > CHUNK_CELLS:
            yield chunk
            chunk, cells = [], 0
    if is_sum_of_rest(last_value, value_total, count):
        table.notes.add(
            "the value is the sum of all above it; if this is a row of totals, delete it", draft.first_row
        )
    if is_sum_of_rest(first_value, value_total, count):
        table.notes.add(
            "the value is the sum of all below it; if this is a row of totals, delete it", first_rows[0]
        )
    if chunk:
        yield chunk


def _complete_drafts(table: Table) -> Iterator[_Draft]:
    last_runs = _last_runs(table) if "request" in table.header.reserved else {}
    waiting: OrderedDict[str | None, _Draft] = OrderedDict()
    draft, waiting_cells = None, 0
    for entry in table.entries():
        if draft is None or entry.request is None or entry.request != draft.request:
            while waiting and next(iter(waiting.values())).last_run_row < entry.row:
                _, complete = waiting.popitem(last=False)
                waiting_cells -= complete.cells
                yield complete
            if draft := waiting.get(entry.request):
                table.notes.add("rows were joined to an earlier request with the same id", entry.row)
            else:
                last_run_row = last_runs.get(hash(entry.request), entry.row)
                draft = waiting[entry.request] = _Draft(entry.request, entry.row, last_run_row)
        _add(entry, draft, table)
        draft.cells += 1 + len(entry.use)
        waiting_cells += 1 + len(entry.use)
        if waiting_cells > MOST_WAITING_CELLS:
            raise TooLarge(f"row {entry.row}: {_SORT_ADVICE}")
    yield from waiting.values()


def _last_runs(table: Table) -> dict[int, int]:
    """For each request whose rows are apart, by the hash of its id: the row that starts its last run.

    Hashes keep this pass small. Where two collide, a request only waits longer than it had to.
    """
    hashes, rows, previous = array("q"), array("q"), None
    for row, request in table.column("request"):
        if request != previous:
            hashes.append(hash(request))
            rows.append(row)
            previous = request
            if len(rows) > 4 * table.limits.samples + MOST_WAITING_CELLS:
                raise TooLarge(f"there are more samples than the limit of {table.limits.samples}")
    ids, latest, runs = np.unique(np.array(hashes)[::-1], return_index=True, return_counts=True)
    return dict(zip(ids[runs > 1].tolist(), np.array(rows)[::-1][latest[runs > 1]].tolist(), strict=True))


def _add(entry: Entry, draft: _Draft, table: Table) -> None:
    def clash(column: str, problem: str, code: str | None = None) -> Invalid:
        columns = table.header.reserved
        place = table.header.place(entry.row, columns.get(column, columns["request"]))
        request = f"request {quoted(draft.request or '')}, which starts in row {draft.first_row},"
        return Invalid(f"{place}: {request} {problem}", code)

    for name, position in entry.position.items():
        if draft.position.setdefault(name, position) != position:
            raise clash(name, f"already has another {name}; if this is another request, give it its own id")
    if entry.option is None:
        return
    if (option := draft.options.get(entry.option)) is None:
        if len(draft.options) == table.limits.options:
            raise TooLarge(
                f"row {entry.row}: the request has more options than the limit of {len(draft.options)}"
            )
        draft.options[entry.option] = Option(entry.option, 0.0, entry.use)
    elif "resource" not in table.header.reserved:
        problem = f"already has the option {quoted(option.id)}; give each option and each request its own id"
        raise clash("option", problem, "duplicate_option")
    elif repeated := option.use.keys() & entry.use.keys():
        problem = f"already uses {quoted(repeated.pop())} in option {quoted(option.id)}; keep one row for it"
        raise clash("resource", problem)
    else:
        option.use.update(entry.use)
    for field, final in entry.finals.items():
        known = draft.finals.setdefault((entry.option, field), final)
        known.use |= final.use
        for part, number in final.numbers.items():
            if known.numbers.setdefault(part, number) != number:
                raise clash(
                    "option", f"gives option {quoted(entry.option)} another {field}.{part}; give it once"
                )
    if entry.value is not None and draft.values.setdefault(entry.option, entry.value) != entry.value:
        problem = f"gives option {quoted(entry.option)} the value {draft.values[entry.option]:.15g}"
        raise clash("value", f"{problem}; repeat the option's whole value on each row, or give it once")


def _sample(draft: _Draft, table: Table) -> Request:
    for name, value in draft.values.items():
        draft.options[name].value = value
    for (name, field), final in draft.finals.items():
        setattr(draft.options[name], field, final.as_outcome(draft.options[name].use))
    if not draft.options:
        table.notes.add(
            "rows with no option, value or use were read as requests with no options", draft.first_row
        )
    elif len(draft.values) < len(draft.options) and "value" in table.header.reserved:
        table.notes.add("empty values were read as 0", draft.first_row)
    if len(draft.options) > 1 and len(set(map(folded, draft.options))) < len(draft.options):
        table.notes.add(
            "options whose ids differ only in letter case or form were kept apart", draft.first_row
        )
    t, progress, time = map(draft.position.get, ("t", "progress", "time"))
    return Request(
        list(draft.options.values()), draft.request, None if t is None else int(t), progress, None, time
    )
