"""From the rows of a raw export to requests, in order of time."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from allotment.inputs import doubts
from allotment.inputs.drafts import Amounts, Drafts, Stays
from allotment.inputs.drafts import Use as Use
from allotment.inputs.orders import joined
from allotment.inputs.recipe import Recipe, flag_of
from allotment.inputs.sheet import Sheet
from api.formats.readers.cells import Grid, folded
from api.formats.readers.epochs import Bools
from api.formats.readers.header import ResourceNames, header_of, listed
from api.formats.readers.options import ReadOptions
from api.formats.readers.table import check_id
from api.formats.schemas.fields import MAX_SECONDS
from service.core import calendar
from service.core.amounts import MAX_AMOUNT
from service.core.arrays import Floats
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits
from service.core.request import Request, check_requests
from service.core.spec import FAMILY_MARK, Spec

# Without its flag, each of these comes from the column that a plain table has for it.
_OWN_TITLES = {"id": "request", "time": "time", "value": "value", "option": "option"}
_NEEDS = {
    "from_date": ["until_date"],
    "until_date": ["from_date"],
    "quantity": ["from_date"],
    "cancelled": ["time"],
    "option": ["id", "order"],
}
_FIRST_DAY, _LAST_DAY = -700_000, 2_900_000  # within the years that a date can have
_TRUTHS = frozenset(("true", "false", "yes", "no", "0", "1"))
_CHUNK_REQUESTS = 2_000
_SHARE_OF_READING = 0.4  # in the whole work


class Export:
    """Iterates as a `Reading` does. The columns in use are held in memory, to be sorted."""

    def __init__(
        self,
        grid: Grid,
        spec: Spec,
        options: ReadOptions,
        recipe: Recipe,
        progress: Callable[[float], object] = lambda share: None,
    ) -> None:
        self._spec, self._names, self._progress = spec, ResourceNames(spec), progress
        self._recipe = recipe = _completed(recipe, grid, self._names)
        self._sheet = sheet = Sheet(
            grid,
            expressions_of(recipe),
            options,
            spec.timezone,
            doubts.WATCHED,
            lambda share: progress(share * _SHARE_OF_READING),
        )
        self._note, self._is_merged = sheet.rules.notes.add, bool(grid.merged)
        self.warnings: list[str] = []
        self.time_unit: str | None = None  # if the times are numbers
        self._has_used_member = self._is_suspect = False
        doubts.leave_out_totals(sheet)
        if recipe.where is not None and (others := sheet.keep("--where")):
            self.warnings.append(f"--where kept {len(sheet.rows):,} rows, and left out {others:,}")
        if not sheet.rows:
            raise Invalid(
                self.warnings[0] if self.warnings else "there are no rows under the header", "no_samples"
            )
        doubts.check_totals(sheet, None)
        self._drafts = self._drafted(orders := self._ids("order"))
        self._joined = self._join(orders)
        self._sort()
        if recipe.member is not None and not self._has_used_member:
            self.warnings.append(
                "--member was not used; it needs dates, or a family such as --use 'user:*=1'"
            )
        self.warnings += sheet.rules.notes.sentences()
        sheet.close()

    def __iter__(self) -> Iterator[list[Request]]:
        for start in range(0, len(self.rows), _CHUNK_REQUESTS):
            self._progress(1 - _SHARE_OF_READING * (1 - start / len(self.rows)))
            part = slice(start, start + _CHUNK_REQUESTS)
            rows, some = self.rows[part], self._order[part]
            yield self._checked(
                [self._joined[row] for row in rows] if self._joined else self._drafts.requests(some), rows
            )

    def _checked(self, requests: list[Request], rows: Sequence[int]) -> list[Request]:
        if self._is_suspect or self._recipe.option is not None:
            check_requests(requests, self._spec, lambda index: f"row {rows[index]}", are_live=False)
        return requests

    def _drafted(self, orders: list[str] | None) -> Drafts:
        recipe, sheet = self._recipe, self._sheet
        values = self._values(orders)
        ids, times = self._ids("id") or orders, self._times(orders)
        self._progress(0.5)
        option_ids, uses = self._ids("option"), self._amounts("use")
        stays = None if recipe.from_date is None else self._stays()
        held = None if recipe.seconds is None else self._held()
        final_values = None if recipe.final_value is None else sheet.numbers("--final-value")
        cancelled = np.full(len(times), np.nan) if recipe.cancelled is None else self._cancellations(times)
        self.warnings += doubts.of_columns(sheet, recipe, ~np.isnan(cancelled))
        finals = self._amounts("final")
        return Drafts(ids, times, option_ids, values, uses, stays, finals, final_values, held, cancelled)

    def _join(self, orders: list[str] | None) -> dict[int, Request]:
        """By their first rows. Empty where each row is a request."""
        rows, ids = self._sheet.rows, self._drafts.ids
        if ids is None or all(len(set(each)) == len(rows) for each in (orders, ids) if each):
            return {}
        requests = self._drafts.requests(np.arange(len(rows)))
        found = joined(rows, requests, orders or ids, orders is not None, self._recipe.option is not None)
        if orders and ids is not orders:  # two orders cannot share an id
            joined(
                list(found), list(found.values()), [each.id or "" for each in found.values()], False, False
            )
        return found

    def _sort(self) -> None:
        times = np.array([each.time for each in self._joined.values()] or self._drafts.times, float)
        if (times[1:] < times[:-1]).any():
            self.warnings.append("the rows were put in order of time")
        self._order = times.argsort(kind="stable")
        self.rows = array(
            "q", np.array(list(self._joined) or self._sheet.rows, np.int64)[self._order].tobytes()
        )
        self._is_suspect |= bool(((times < calendar.EARLIEST_TIME) | (times > calendar.LATEST_TIME)).any())

    def _values(self, orders: Sequence[str] | None) -> Floats:
        sheet, recipe = self._sheet, self._recipe
        if recipe.value is None:
            doubts.check_totals(sheet, np.ones(len(sheet.rows)))
            if not self._spec.serves_all:
                self.warnings.append("there is no --value, so each request is worth 1")
            return np.full(len(sheet.rows), float(not self._spec.serves_all))
        doubts.check_totals(sheet, values := sheet.numbers("--value"))
        doubts.check_sum(sheet, values, "--value")
        for index in range(len(values)) if self._is_merged and recipe.option is None else ():
            if sheet.is_merged("--value", index):
                if not (orders and orders[index] == orders[index - 1]):
                    detail = "the value is merged with the cell above, so it would count twice; add --order"
                    raise Invalid(f"row {sheet.rows[index]}: {detail}")
                values[index] = 0
        self._check_filled("--value", values, orders)
        if not self._spec.serves_all and recipe.option is None and sheet.is_column("--value"):
            self.warnings += doubts.of_values(sheet, values, orders)
        return np.nan_to_num(values)

    def _times(self, orders: Sequence[str] | None) -> Floats:
        if self._recipe.time is None:
            return np.full(len(self._sheet.rows), np.nan)
        times = self._sheet.times("--time")
        self._check_filled("--time", times.seconds, orders)
        if orders and len(empty := np.flatnonzero(np.isnan(times.seconds))):
            stated = {order: at for order, at in zip(orders, times.seconds, strict=True) if not np.isnan(at)}
            times.seconds[empty] = [stated[orders[index]] for index in empty.tolist()]
        self.time_unit = times.unit
        if not (times.has_dates or times.unit):
            self.warnings.append(
                "--time gives times of day; if another column has their dates, write Date + Time"
            )
        return times.seconds

    def _ids(self, keyword: str) -> list[str] | None:
        if getattr(self._recipe, keyword) is None:
            return None
        column = self._sheet.column(flag := flag_of(keyword))
        ids = list(map(str, column.cells))
        if max(map(len, ids)) > Limits.name_characters or "+" in "".join(ids):
            for index, cell in enumerate(ids):
                try:
                    check_id(cell, Limits.name_characters)
                except Invalid as error:
                    raise column.refusal(index, error.detail) from None
        if not all(ids):
            raise self._empty(flag, ids.index(""))
        if keyword in ("member", "option") and len(set(map(folded, set(ids)))) < len(set(ids)):
            self._note(f"{flag}: names that differ only in letter case or form were kept apart", 0)
        return ids

    def _stays(self) -> Stays:
        first, after = (self._sheet.days(flag) for flag in ("--from-date", "--until-date"))
        units = (
            np.ones(len(first)) if self._recipe.quantity is None else self._bounded("--quantity", MAX_AMOUNT)
        )
        for flag, given in (("--from-date", first), ("--until-date", after), ("--quantity", units)):
            self._check_filled(flag, given)
        first, after = (each.clip(_FIRST_DAY, _LAST_DAY) for each in (first, after))
        for index in np.flatnonzero((after < first) | (after - first > Limits.uses))[:1]:
            dates = f"{calendar.dated('', int(first[index]))} until {calendar.dated('', int(after[index]))}"
            row = self._sheet.rows[index]
            raise Invalid(f"row {row}: runs from {dates}; correct it, or leave it out with --where")
        self._note_rows("a request that ends on its first date takes no date", first == after)
        return Stays(self._stems_of_dates(), first.astype(np.int64), after.astype(np.int64), units)

    def _stems_of_dates(self) -> str | list[str]:
        """What comes before the date in each row's names. With no family, each date must be a resource."""
        named = [name for name in self._recipe.use or () if self._is_family(name)]
        stems = [stem for stem in self._spec.families if stem + "*" not in named]
        if not stems and not any(map(calendar.split_date, self._spec.usable)):
            raise Invalid("--from-date: needs a family for its dates, such as --max 'night:*=120'")
        self._is_suspect |= not stems

        @cache
        def stem_of(member: str) -> str:
            if member and (own := [stem for stem in stems if f":{stem}".endswith(f":{member}:")]):
                return own[0]
            if len(stems) > 1:
                families = listed([stem + "*" for stem in stems], " or ")
                raise Invalid(
                    f"--from-date: {quoted(member) + ' ' if member else ''}could mean the family {families}"
                )
            stem = "".join(stems) + f"{member}:" * bool(member)
            if len(calendar.dated(stem, 0)) > Limits.name_characters:
                raise Invalid(f"--member: {quoted(member)} is too long to be part of a name")
            return stem

        members = None if named else self._members()
        return list(map(stem_of, members)) if members else stem_of("")

    def _members(self) -> list[str] | None:
        self._has_used_member = True
        return self._ids("member")

    def _is_family(self, resource: str) -> bool:
        return resource.endswith(FAMILY_MARK) and resource[:-1] in self._spec.families

    def _amounts(self, keyword: str) -> list[Amounts]:
        found = []
        for resource in getattr(self._recipe, keyword) or ():
            flag = f"{flag_of(keyword)} {resource}"
            try:
                names = self._accounts(resource)
            except AllotmentError as error:
                raise error.at(flag) from None
            amounts = self._bounded(flag, MAX_AMOUNT)
            self._note_rows(f"where {flag} is empty, it was left out", np.isnan(amounts))
            doubts.check_sum(self._sheet, amounts, flag)
            found.append(Amounts(names, amounts))
        return found

    def _accounts(self, resource: str) -> str | list[str]:
        if not self._is_family(resource):
            return self._names.require(resource)
        if (members := self._members()) is None:
            raise Invalid("is a family; add --member, for whose budget each row uses")
        names = {member: resource[:-1] + member for member in set(members)}
        self._is_suspect |= not all(map(self._spec.allows, names.values()))
        return list(map(names.__getitem__, members))

    def _held(self) -> Floats:
        seconds = self._bounded("--seconds", MAX_SECONDS, self._sheet.seconds("--seconds"))
        if not self._recipe.final and self._recipe.final_value is None:
            self._note_rows("where --seconds is empty, the use never comes back", np.isnan(seconds))
            self.warnings += doubts.of_returns(self._recipe, self._spec)
        self.warnings += doubts.of_seconds(self._sheet, self.time_unit)
        return seconds

    def _cancellations(self, times: Floats) -> Floats:
        """How long after each request."""
        try:
            cancelled = self._sheet.times("--cancelled")
        except Invalid:
            self._check_says_when()
            raise
        if not (cancelled.has_dates and (cancelled.seconds > 1).any()):
            self._check_says_when()
        waits = cancelled.seconds - times
        self._note_rows("a cancellation before its request was taken to follow it at once", waits < 0)
        return np.maximum(waits, 0.0).round(6)

    def _check_says_when(self) -> None:
        if not _TRUTHS.isdisjoint(map(folded, set(self._sheet.column("--cancelled").cells))):
            raise Invalid(
                "--cancelled: says whether, not when; write CASE WHEN ... THEN the time END"
            ) from None

    def _bounded(self, flag: str, most: float, numbers: Floats | None = None) -> Floats:
        numbers = self._sheet.numbers(flag) if numbers is None else numbers
        for index in np.flatnonzero((numbers < 0) | (numbers > most))[:1].tolist():
            raise Invalid(f"{self._sheet.place(flag, index)}: {numbers[index]:g} must be from 0 to {most:g}")
        return numbers

    def _check_filled(self, flag: str, values: Floats, orders: Sequence[str] | None = None) -> None:
        """An order may state it in one of its rows only."""
        if not (are_empty := np.isnan(values)).any():
            return
        stated = {order for order, is_empty in zip(orders or (), are_empty, strict=False) if not is_empty}
        for index in np.flatnonzero(are_empty).tolist():
            if not orders or orders[index] not in stated:
                raise self._empty(flag, index)

    def _empty(self, flag: str, index: int) -> Invalid:
        row = self._sheet.rows[index]
        return Invalid(f"row {row}: {flag} is empty; fill it in, or leave the row out with --where")

    def _note_rows(self, what: str, are_meant: Bools) -> None:
        if len(meant := np.flatnonzero(are_meant)):
            self._note(what, self._sheet.rows[meant[0]])
            self._note(what, self._sheet.rows[meant[-1]])


def expressions_of(recipe: Recipe) -> dict[str, str]:
    found: dict[str, str] = {}
    for keyword, given in vars(recipe).items():
        if keyword in ("use", "final") and given is not None:
            if not hasattr(given, "items"):
                raise Invalid(f"{keyword}: must map each resource to an expression")
            found |= {f"{flag_of(keyword)} {resource}": str(each) for resource, each in given.items()}
        elif given is not None and keyword != "split":
            found[flag_of(keyword)] = str(given)
    return found


def _completed(recipe: Recipe, grid: Grid, names: ResourceNames) -> Recipe:
    titles = header_of(grid, list(expressions_of(recipe).values()))[1]
    present = set(map(folded, titles))
    own = {
        key: title for key, title in _OWN_TITLES.items() if title in present and getattr(recipe, key) is None
    }
    if "id" not in own and recipe.id is None and recipe.order is None:
        own.pop("option", None)
    recipe = replace(recipe, **own)  # type: ignore[arg-type]
    for keyword, needed in _NEEDS.items():
        if getattr(recipe, keyword) is not None and all(getattr(recipe, each) is None for each in needed):
            raise Invalid(f"{flag_of(keyword)} needs {flag_of(needed[0])} too")
    if recipe.use or recipe.from_date is not None:
        return recipe
    if use := {name: title for title in titles if (name := names.find(title))}:
        return replace(recipe, use=use)
    raise Invalid(
        "nothing says what a request uses; add --use RESOURCE=EXPR, or --from-date and --until-date. "
        f"The columns are {listed(titles)}"
    )
