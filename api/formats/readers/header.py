"""Find a table's header, and say what each column holds."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from typing import TypeVar

from api.formats.readers.cells import Grid, Row, column_letters, folded
from api.formats.readers.options import ReadOptions
from api.formats.readers.table_finals import FIELDS, PARTS, FinalColumn
from api.formats.readers.timestamps import Timestamps
from service.core.calendar import split_date
from service.core.errors import Invalid, TooLarge, quoted
from service.core.limits import Limits
from service.core.request import unknown_resource
from service.core.spec import Spec

Key = TypeVar("Key")

MAIN_COLUMNS = frozenset({"request", "option", "value", "resource", "amount"})
RESERVED = MAIN_COLUMNS | {"t", "progress", "time"}
USE_PREFIX = "use."
HEADER_WITHIN_ROWS = 50
_MOST_OTHER_COLUMNS = 16_384
_MOST_NAMED = 20
_LIKELY_ID = re.compile(
    r"(?:(?:^|[ _.-])(?i:id|no\.?|nr\.?|number|ref|reference|uuid)|[a-z]I[Dd]|#)$"
    r"|^(?i:booking|order|reservation)$"
)
_DECORATION = re.compile(r"[ _.-]*(?:id|no\.?|number|name|stamp|#|\(.*\))$")


class OtherColumns(Invalid):
    """A table lacks the columns that requests need. It may be a raw export."""


class ResourceNames:
    """A spec's resources, found by their exact name or else whatever the letter case and padding."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.by_folded: defaultdict[str, list[str]] = defaultdict(list)
        for name in spec.usable:
            self.by_folded[folded(name)].append(name)
        self._dates: Timestamps | None = None
        self._has_dates = any(map(split_date, spec.usable))

    def read_dates_as_in(self, order: str | None, texts: Callable[[], Iterable[str]]) -> None:
        """So that 3/14/2030 finds 2030-03-14. The other texts may settle which part is the month."""
        self._dates = Timestamps(order, texts)

    def find(self, text: str) -> str | None:
        for exact in (text, text.strip()):
            if exact in self.spec.usable:
                return str(exact)
        names = self.by_folded.get(folded(text), [])
        if len(names) > 1:
            raise Invalid(f"{quoted(text)} could be the resource {listed(names, ' or ')}; write it exactly")
        if not names and self.spec.family_of(text.strip()) is not None:
            return str(text.strip())
        return names[0] if names else self._by_date(text.strip())

    def _by_date(self, text: str) -> str | None:
        if not (self._has_dates and self._dates and len(text) >= len("1/2/30")):
            return None
        try:
            day = self._dates.day(text).isoformat()
        except Invalid as error:
            if error.code != "ambiguous_date":
                return None
            readings = {Timestamps(order, list).day(text).isoformat() for order in ("dmy", "mdy")}
            if len(known := readings & self.spec.usable.keys()) > 1:
                raise
            return next(iter(known), None)
        return day if day in self.spec.usable else None

    def require(self, text: str) -> str:
        if (name := self.find(text)) is None:
            raise unknown_resource(text.strip()[:300], self.spec)
        return name


@dataclass
class Header:
    row: int
    titles: list[str]
    reserved: dict[str, int] = field(default_factory=dict)
    resources: dict[str, int] = field(default_factory=dict)  # of a wide table
    finals: dict[FinalColumn, int] = field(default_factory=dict)
    untitled: list[int] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    typos: list[str] = field(default_factory=list)  # a sentence for each unknown title that is a near miss
    doubts: list[str] = field(default_factory=list)  # the same, where ignoring the column may be harmless

    def place(self, row: int, column: int) -> str:
        title = self.titles[column].strip()
        return f"row {row}, column {quoted(title) if title else column_letters(column)}"

    def warnings(self) -> list[str]:
        ignored = f"these columns were ignored, as no resource has their name: {listed(self.unknown)}"
        return [*self.typos, *self.doubts, ignored] if self.unknown else []


def likeliest_header(rows: Iterable[Row], names: ResourceNames) -> tuple[tuple[int, int], Row | None]:
    """The first of the top rows that names the most columns, after a score that is (0, 0) for none."""
    best: tuple[tuple[int, int], Row | None] = (0, 0), None
    for row in islice(rows, HEADER_WITHIN_ROWS):
        titles = {folded(cell[:300]) for cell in row[1][: len(names.spec.names) + _MOST_OTHER_COLUMNS]}
        known = sum(title.removeprefix(USE_PREFIX) in names.by_folded for title in titles if title)
        if (score := (len(titles & MAIN_COLUMNS), known)) > best[0]:
            best = score, row
    return best


def widest_row(rows: Iterable[Row]) -> Row | None:
    """The header of a table with titles of its own: the first of the top rows that is nearly full."""
    top = [(sum(map(bool, map(str.strip, row[1]))), row) for row in islice(rows, HEADER_WITHIN_ROWS)]
    most = max((filled for filled, _ in top), default=0)
    return next((row for filled, row in top if filled >= 0.7 * most), None)


def header_of(grid: Grid, expressions: list[str]) -> tuple[int, list[str]]:
    """The first of the top rows that the expressions name the most cells of, or else the first full one."""
    top, text = grid.top[:HEADER_WITHIN_ROWS], folded(" ".join(expressions))
    if (full := widest_row(top)) is None:
        raise Invalid("the file is empty", "no_samples")
    widths = [len(cells) for _, cells in top]
    usual = (max(widths[-3:]), Counter(reversed(widths)).most_common(1)[0][0])
    candidates = [full, *(row for row in top if len(row[1]) in usual)]
    row, titles = max(
        candidates, key=lambda row: sum(is_word(cell) and folded(cell) in text for cell in row[1])
    )
    return row, [title.strip() for title in titles]


def is_word(cell: str) -> bool:
    return any(letter.isalpha() for letter in cell)


def read_header(grid: Grid, names: ResourceNames, options: ReadOptions, limits: Limits) -> Header:
    _, found = likeliest_header(grid.rows(), names)
    if found is None:
        own = widest_row(grid.rows())
        detail = (
            f"no header in the first {HEADER_WITHIN_ROWS} rows; name the columns request, option, value and "
            f"then either resource and amount, or each resource ({listed(names.spec.names, most=3)})"
        )
        raise OtherColumns(detail + (f". Row {own[0]} has {listed(own[1])}" if own else ""), "no_header")
    header = Header(*found)
    if len(header.titles) > (most := limits.resources + _MOST_OTHER_COLUMNS):
        raise TooLarge(f"row {header.row}: has {len(header.titles)} columns; the limit is {most}")
    try:
        names.read_dates_as_in(options.date_order, lambda: header.titles)
        _assign_columns(header, names, options.ignore)
        header.typos = _typos(header, names.spec)
        _name_likely_ids(header)
        _check_complete(header, names.spec)
    except Invalid as error:
        raise error.at(f"row {header.row}") from None
    return header


def left_out(ignore: str | None) -> set[str]:
    """The whole option counts as a title too, for one that holds a comma."""
    return {folded(title) for title in (ignore, *ignore.split(","))} - {""} if ignore else set()


def _assign_columns(header: Header, names: ResourceNames, ignore: str | None) -> None:
    ignored = left_out(ignore)
    keys = {
        column: key for column, title in enumerate(header.titles) if (key := folded(title)) not in ignored
    }
    present = set(keys.values())
    long = {"resource", "amount"} <= present
    for column, key in keys.items():
        title = header.titles[column].strip()
        reserved = key in RESERVED and (long or key not in ("resource", "amount"))
        is_free = long or key not in names.by_folded
        if not key:
            header.untitled.append(column)
        elif is_free and key == "id" and "request" not in present:
            claim(header.reserved, "request", column)
        elif is_free and key == "date" and "time" in present:
            claim(header.reserved, key, column)
        elif is_free and (final := _final_column(title, names, long)):
            claim(header.finals, final, column)
        elif reserved:
            if not long and key in names.by_folded and USE_PREFIX + key not in present:
                detail = (
                    f"column {quoted(title)} could be the resource of that name or the request's {key}; "
                    f"title the resource's column {quoted(USE_PREFIX + title)}"
                )
                raise Invalid(detail, "ambiguous_column")
            claim(header.reserved, key, column)
        elif not long and (resource := _resource_of(header.titles[column], names)) is not None:
            claim(header.resources, resource, column)
        else:
            header.unknown.append(title)


def _resource_of(title: str, names: ResourceNames) -> str | None:
    name = names.find(title)
    if name is None and title.strip().lower().startswith(USE_PREFIX):
        return names.require(title.strip()[len(USE_PREFIX) :])
    return name


def _final_column(title: str, names: ResourceNames, long: bool) -> FinalColumn | None:
    field, dot, rest = title.partition(".")
    if not dot or (field := folded(field)) not in FIELDS:
        return None
    if rest.lower().startswith(USE_PREFIX):
        return FinalColumn(field, "use", names.require(rest[len(USE_PREFIX) :]))
    if folded(rest) not in PARTS or (folded(rest) == "amount" and not long):
        parts = f"value, seconds, share or {'amount' if long else 'use.RESOURCE'}"
        raise Invalid(f"column {quoted(title)}: after {quoted(field + '.')} comes {parts}")
    return FinalColumn(field, folded(rest))


def claim(columns: dict[Key, int], name: Key, column: int) -> None:
    if (first := columns.setdefault(name, column)) != column:
        both = f"{column_letters(first)} and {column_letters(column)}"
        raise Invalid(
            f"columns {both} are both {quoted(name) if isinstance(name, str) else 'the same'}; keep one",
            "duplicate_column",
        )


def _typos(header: Header, spec: Spec) -> list[str]:
    long = "resource" in header.reserved
    absent = {} if long else {folded(name): name for name in spec.usable if name not in header.resources}
    absent_reserved = (
        RESERVED - header.reserved.keys() - ({"resource", "amount"} if header.resources else set())
    )
    typos = []
    for title in header.unknown[:_MOST_NAMED]:
        key = folded(title[:80])
        bare = _DECORATION.sub("", key)
        alike = [name for name in islice(absent, 1000) if _are_alike_in_length(bare or key, name)]
        if near := get_close_matches(bare or key, alike, 1):
            meant = f"the resource {quoted(absent[near[0]])}, which has no column"
        elif key not in RESERVED and (near := get_close_matches(bare, sorted(absent_reserved), 1, 0.8)):
            meant = quoted(near[0])
        else:
            continue
        typos.append(
            f"column {quoted(title)} looks like a typo for {meant}; "
            "rename it to have it read, or name it in the option `ignore`"
        )
    return typos


def _are_alike_in_length(title: str, name: str) -> bool:
    """A typo adds or drops a letter or two. More is another word, unless it holds the name whole."""
    shorter, longer = sorted((title, name), key=len)
    return len(longer) - len(shorter) <= 1 + len(shorter) // 5 or shorter in longer


def _name_likely_ids(header: Header) -> None:
    """In a long table, rows that are not joined by their id are a wrong result."""
    likely = [title for title in header.unknown[:_MOST_OTHER_COLUMNS] if _LIKELY_ID.search(title)]
    if likely and "request" not in header.reserved and not header.typos:
        (header.typos if "resource" in header.reserved else header.doubts).append(
            f"column {listed(likely, ' or ', 3)} may be the request's id, but each row was taken for a "
            "request; title it 'request', or name it in the option `ignore`"
        )


def _check_complete(header: Header, spec: Spec) -> None:
    others = f" (unknown columns: {listed(header.unknown)})" if header.unknown else ""
    if "value" not in header.reserved and not spec.serves_all:
        raise OtherColumns(f"no column is titled 'value'; give that title to what an option earns{others}")
    if spec.names and not header.resources and "resource" not in header.reserved:
        detail = (
            "no column holds a resource's use; add both 'resource' and 'amount', or title a column with each "
            f"resource's name: {listed(spec.names, most=5)}{others}"
        )
        raise OtherColumns(detail, "unknown_resource")


def listed(names: Collection[str], joint: str = ", ", most: int = 100) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return joint.join(map(quoted, islice(names, most))) + more
