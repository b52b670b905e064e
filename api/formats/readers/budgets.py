"""A spec's `resources` from a table that has a row for each."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import BinaryIO

from api.formats.readers.cells import Row, folded, trimmed
from api.formats.readers.header import Header, ResourceNames, claim, left_out, likeliest_header
from api.formats.readers.numbers import Numbers
from api.formats.readers.opening import Opened
from api.formats.readers.options import Format, ReadOptions
from api.formats.readers.totals import TOTAL
from service.core.defaults import make_spec
from service.core.errors import Invalid, quoted
from service.core.limits import Limits
from service.core.spec import Resource

LIMIT_COLUMNS = ("max", "min", "max_use")


def read_budgets(
    file: BinaryIO, format: Format, options: ReadOptions, warnings: list[str]
) -> dict[str, dict[str, float]]:
    # The header is found as a table of samples finds it, with the limits in the place of resources.
    titles = ResourceNames(make_spec(1, dict.fromkeys(LIMIT_COLUMNS, Resource())))
    grid = Opened(file, format, Limits(), options, warnings).grid(titles)
    header = _header(likeliest_header(grid.rows(), titles)[1], options)
    limit_columns = {name: header.reserved[name] for name in LIMIT_COLUMNS if name in header.reserved}

    def body() -> Iterator[Row]:
        for row, cells in grid.rows():
            if row > header.row:
                if len(cells) != len(header.titles):
                    raise Invalid(
                        f"row {row}: has {len(cells)} cells, but the header has {len(header.titles)}"
                    )
                yield row, [trimmed(cell) for cell in cells]

    def numeric_cells() -> Iterator[tuple[int, str]]:
        return ((column, cells[column]) for _, cells in body() for column in limit_columns.values())

    notes: set[str] = set()
    numbers = Numbers(options.decimal, grid.delimiter == ",", numeric_cells, notes.add)
    resources: dict[str, dict[str, float]] = {}
    for row, cells in body():
        column = header.reserved["resource"]
        try:
            if not (name := str(cells[column])) or name in resources or TOTAL.fullmatch(name):
                raise Invalid(f"{quoted(name)} is empty, repeated or a total; give each resource one row")
            resources[name] = {}
            for limit, column in limit_columns.items():
                if cells[column]:
                    resources[name][limit] = numbers.amount(cells[column], column)
            if "max" in limit_columns and "max" not in resources[name]:
                notes.add("resources whose max is empty have no upper limit")
        except Invalid as error:
            raise error.at(header.place(row, column)) from None
    if not resources:
        raise Invalid("there are no rows under the header")
    warnings.extend([*(f"column {quoted(title)} was ignored" for title in header.unknown), *sorted(notes)])
    return resources


def _header(found: Row | None, options: ReadOptions) -> Header:
    """A title close to a limit's is refused, because a limit that went unread would be no limit."""
    header, known = Header(*found or (1, [])), ("resource", *LIMIT_COLUMNS)
    advice = "title the columns resource and max, and if needed min and max_use"
    for column, title in enumerate(header.titles):
        if (key := folded(title)) in known:
            claim(header.reserved, key, column)
        elif key and key not in left_out(options.ignore):
            if not get_close_matches(key[:3], LIMIT_COLUMNS):
                header.unknown.append(title)
                continue
            detail = f"unknown column {quoted(title)}; {advice}, and name any other in the option `ignore`"
            raise Invalid(f"row {header.row}: {detail}")
    if "resource" not in header.reserved or len(header.reserved) < 2:
        raise Invalid(f"no header; {advice}", "no_header")
    return header
