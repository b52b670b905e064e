"""What else a file and its flags show: rows that are no requests, and columns that a flag should name."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from allotment.inputs.columns import Column
from allotment.inputs.recipe import Recipe
from allotment.inputs.sheet import Sheet
from allotment.inputs.sql import quoted_name, quoted_text
from api.formats.readers.epochs import PER_SECOND, Bools
from api.formats.readers.header import listed
from api.formats.readers.numbers import spelling
from api.formats.readers.totals import MAY_BE_A_TOTAL, TOTAL, is_sum_of_rest, totals_row
from api.formats.readers.units import seconds_in_title
from service.core.arrays import Floats
from service.core.errors import Invalid, quoted
from service.core.spec import Spec

_TITLES = {
    "status": r"(?:status|state)$",
    "currency": r"^currency(?:.code)?$",
    "zone": r"^time.?zone$",
    "order": r"^order(?:.?(?:#|id|no\.?|number))?$",
    "job": r"^job.?id(?:raw)?$",
    "units": r"^(?:rooms|quantity|qty|units)$",
}
WATCHED = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _TITLES.items()), re.IGNORECASE)
_CALLED_OFF = re.compile(r"(?i)cancel|storn|annul|anul|refunded|void|declined|rejected|failed|no.?show")
_SPENT = re.compile(r"(?i)usd|eur|gbp|dollar|money|spend|cost|budget|credit|token")
_CURE = "delete it, or leave it out with --where"
_ROWS_COMPARED = 50
_COLUMNS_TRIED = 3


def leave_out_totals(sheet: Sheet) -> None:
    """A first or last row that lacks a cell which the others have, and whose numbers are their sums."""
    if len(sheet.rows) < 3:
        return
    top = sheet.top(_ROWS_COMPARED)
    others, may_lack = top[1 : len(sheet.rows) - 1], _columns_of(sheet, "--cancelled", "--final", "--seconds")
    always = {
        k for k in range(min(map(len, others))) if all(cells[k].strip("-") for cells in others)
    } - may_lack
    for index, cells in ((0, top[0]), (-1, sheet.last_row)):
        if sheet.rows[index] in sheet.labels or all("".join(cells[k : k + 1]).strip("-") for k in always):
            continue
        numeric = [k for k, cell in enumerate(cells[: len(sheet.titles)]) if spelling(cell).by_mark]
        used = _columns_of(sheet, "--value", "--use", "--quantity").intersection(numeric)
        tried = sorted(used) or numeric[:_COLUMNS_TRIED]
        sums = [k for k in tried if _holds_the_sum(sheet, k, index)]
        # Of two rows, one sum may be chance.
        if 2 * len(sums) >= len(tried) and len(sums) > (len(sheet.rows) == 3):
            total, title = sheet.rows[index], quoted(sheet.titles[sums[0]])
            sheet.rules.notes.add(
                f"was left out as a row of totals: its {title} is the sum of all others", total
            )
            sheet.keep_rows([row != total for row in sheet.rows])
            return


def _holds_the_sum(sheet: Sheet, k: int, index: int) -> bool:
    sheet.read_also(k)
    try:
        numbers = np.nan_to_num(sheet.lenient(k).numbers(may_be_percent=True))
    except Invalid:  # said in its turn, if the column is used
        return False
    return is_sum_of_rest(numbers[index], numbers.sum(), int(np.count_nonzero(numbers)) + 1)


def check_totals(sheet: Sheet, values: Floats | None) -> None:
    """A label such as "March Total" may be a customer, so it counts only where its value tells."""
    known = np.zeros(1) if values is None else np.nan_to_num(values)
    sums = known.cumsum()
    for index, row in enumerate(sheet.rows if sheet.labels else ()):
        if (label := sheet.labels.get(row)) is None:
            continue
        is_total = bool(TOTAL.fullmatch(label.partition(":")[0]))
        if values is not None:
            above, others = sums[index] - known[index], sums[-1] - known[index]
            is_total |= any(math.isclose(known[index], each, rel_tol=1e-4) for each in (0, above, others))
            sheet.rules.notes.add(MAY_BE_A_TOTAL, row)
        if is_total:
            raise totals_row(label, _CURE).at(f"row {row}")


def check_sum(sheet: Sheet, numbers: Floats, flag: str) -> None:
    largest = int(np.abs(known := np.nan_to_num(numbers)).argmax())
    if is_sum_of_rest(known[largest], known.sum(), int(np.count_nonzero(known))):
        note = f"{flag} is the sum of all the others; if this is a row of totals, {_CURE}"
        sheet.rules.notes.add(note, sheet.rows[largest])


def of_values(sheet: Sheet, values: Floats, orders: Sequence[str] | None) -> Iterator[str]:
    """Where they are a column's own."""
    if orders is None and len(free := np.flatnonzero(values == 0)):
        yield (
            f"--value is 0 in {len(free):,} of the rows, from row {sheet.rows[free[0]]}, and they "
            "count as demand that is worth nothing; if they were cancelled, leave them out with --where"
        )
    (title,) = (sheet.titles[k] for k in sheet.needs["--value"].values())
    if orders is not None and "order" in title.lower() and len(set(orders)) < len(orders):
        pairs = set(zip(orders, np.nan_to_num(values).tolist(), strict=True))
        if len(pairs) == len(set(orders)):
            share = f"{quoted_name(title)} / count(*) OVER (PARTITION BY the order)"
            yield (
                "--value is the same in all rows of an order, and was added up; "
                f"if it is their total, write {share}"
            )


def of_returns(recipe: Recipe, spec: Spec) -> Iterator[str]:
    """Some resources are used up and not lent: a clock renews them, or they are named as money is."""
    for name, expression in (recipe.use or {}).items():
        own = spec.resources.get(name)
        resets = "never" if own is None else "rolling" if own.rolling_seconds else own.resets
        if _SPENT.search(name) or (resets != "never" and (resets != "period" or spec.window is not None)):
            yield (
                f"with --seconds and no --final, all of {quoted(name)} comes back after each request; "
                f"if it is spent, add --final {shlex.quote(f'{name}={expression}')}"
            )


def of_seconds(sheet: Sheet, time_unit: str | None) -> Iterator[str]:
    """A file that counts its times in milliseconds is likely to count its lengths of time so too."""
    if time_unit not in (None, "seconds") and sheet.is_column("--seconds"):
        column = sheet.column("--seconds")
        if column.kind == "number" and seconds_in_title(column.title) is None:
            per_second = PER_SECOND[time_unit or ""]
            cure = f"/ {per_second:.0f}" if per_second > 1 else f"* {1 / per_second:.0f}"
            yield (
                f"{column.label} was read as seconds, though the times are in the unit {time_unit}; "
                f"if it is too, write --seconds '{quoted_name(column.title)} {cure}'"
            )


def of_columns(sheet: Sheet, recipe: Recipe, are_cancelled: Bools) -> Iterator[str]:
    used = _columns_of(sheet, "--")
    for k, title in enumerate(sheet.titles):
        watched = WATCHED.search(title)
        what = watched.lastgroup if watched else None
        if k in sheet.needs.get("--id", {}).values():
            what = "job"
        elif k in used:
            continue
        if what and (doubt := _doubt(what, sheet.own(k), sheet, recipe, are_cancelled)):
            yield f"column {quoted(title)} {doubt}"


def _doubt(what: str, column: Column, sheet: Sheet, recipe: Recipe, are_cancelled: Bools) -> str | None:
    name, cells = column.title if column.title.isidentifier() else quoted_name(column.title), column.cells
    if what == "job":
        known = set(cells) if "." in "".join(cells) else set()
        if steps := [cell for cell in cells if "." in cell and cell.partition(".")[0] in known]:
            cure = _where(f"{name} NOT LIKE '%.%'")
            return f"has ids such as {quoted(steps[0])}; if those are steps of a job, add {cure}"
        return None
    known = set(cells) - {""}
    if what == "status" and recipe.final_value is None and (words := set(filter(_CALLED_OFF.search, known))):
        stood = Counter(
            cell for cell, off in zip(cells, are_cancelled, strict=True) if cell in words and not off
        )
        if stood:
            cure = _where(f"{name} <> {quoted_text(next(iter(stood)))}")
            return (
                f"says {listed(stood, ' or ', 3)} in {stood.total():,} of the rows, and they count "
                f"as requests that stood; give their time with --cancelled, or add {cure}"
            )
    if what == "currency" and len(set(map(str.upper, known))) > 1:
        return (
            f"has {listed(sorted(known), ' and ', 3)}, and amounts were not converted; keep one with --where"
        )
    if what == "zone" and known and not sheet.rules.options.file_timezone and recipe.time is not None:
        return (
            f"says {quoted(min(known))}, but the times were read in {sheet.rules.zone}; set --file-timezone"
        )
    if (
        what == "order"
        and recipe.order is None
        and recipe.option is None
        and len(known) < sum(map(bool, cells))
    ):
        return "repeats, but each row was taken for a request; to join an order's rows, name it in --order"
    if what == "units" and recipe.from_date is not None and recipe.quantity is None and known - {"1"}:
        return "is not always 1, but each row took one unit of its dates; name it in --quantity"
    return None


def _where(condition: str) -> str:
    is_simple = not set(condition) & set('"$`!\\')
    return f'--where "{condition}"' if is_simple else f"--where {shlex.quote(condition)}"


def _columns_of(sheet: Sheet, *flags: str) -> set[int]:
    return {k for flag, needs in sheet.needs.items() if flag.startswith(flags) for k in needs.values()}
