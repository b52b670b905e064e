"""From the rows of a raw export to requests, in order of time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import repeat
from operator import or_

import numpy as np

from allotment.inputs import doubts
from allotment.inputs.orders import joined
from allotment.inputs.recipe import Recipe, flag_of
from allotment.inputs.sheet import Sheet
from api.formats.readers.cells import Grid, folded
from api.formats.readers.epochs import Bools
from api.formats.readers.header import ResourceNames, header_of, listed
from api.formats.readers.options import ReadOptions
from api.formats.readers.table import DEFAULT_OPTION, check_id
from api.formats.schemas.fields import MAX_SECONDS
from service.core import calendar
from service.core.amounts import MAX_AMOUNT, Amount
from service.core.arrays import Floats
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits
from service.core.request import Option, Outcome, Request, check_requests
from service.core.spec import FAMILY_MARK, Spec

Use = dict[str, Amount]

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
_CHUNK_REQUESTS = 5_000
_SHARE_OF_READING = 0.4  # in the whole work


class Export:
    """Iterates as a `Reading` does. It is held in memory whole, to be sorted."""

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
        self.rows, self._all = self._requests()
        if recipe.time is not None:
            self._sort()
        if self._is_suspect or recipe.option is not None:
            check_requests(self._all, spec, lambda index: f"row {self.rows[index]}", are_live=False)
        if recipe.member is not None and not self._has_used_member:
            self.warnings.append(
                "--member was not used; it needs dates, or a family such as --use 'user:*=1'"
            )
        self.warnings += sheet.rules.notes.sentences()
        del self._sheet

    def __iter__(self) -> Iterator[list[Request]]:
        for start in range(0, len(self._all), _CHUNK_REQUESTS):
            self._progress(1 - _SHARE_OF_READING * (1 - start / len(self._all)))
            yield self._all[start : start + _CHUNK_REQUESTS]

    def _requests(self) -> tuple[list[int], list[Request]]:
        """After their rows."""
        recipe, rows = self._recipe, self._sheet.rows
        doubts.check_totals(self._sheet, None)
        orders = self._ids("order")
        values = self._values(orders)
        ids, times = self._ids("id") or orders, self._times(orders)
        self._progress(0.5)
        options = list(map(Option, self._ids("option") or repeat(DEFAULT_OPTION), values, self._uses()))
        self._add_outcomes(options, times)
        requests = [
            Request([option], id, time=time)
            for option, id, time in zip(options, ids or repeat(None), _listed(times), strict=False)
        ]
        if (keys := orders or ids) is None or all(
            len(set(each)) == len(rows) for each in (orders, ids) if each
        ):
            return rows, requests
        by_row = joined(rows, requests, keys, orders is not None, recipe.option is not None)
        if ids is not keys:  # two orders cannot share an id
            joined(
                list(by_row), list(by_row.values()), [each.id or "" for each in by_row.values()], False, False
            )
        return list(by_row), list(by_row.values())

    def _sort(self) -> None:
        times = np.array([request.time for request in self._all], float)
        if (times[1:] < times[:-1]).any():
            self.warnings.append("the rows were put in order of time")
            order = times.argsort(kind="stable").tolist()
            self.rows, self._all = [self.rows[k] for k in order], [self._all[k] for k in order]
        self._is_suspect |= not calendar.EARLIEST_TIME <= times.min() <= times.max() <= calendar.LATEST_TIME

    def _values(self, orders: Sequence[str] | None) -> list[float]:
        sheet, recipe = self._sheet, self._recipe
        if recipe.value is None:
            doubts.check_totals(sheet, np.where([row in sheet.labels for row in sheet.rows], 0.0, 1.0))
            if not self._spec.serves_all:
                self.warnings.append("there is no --value, so each request is worth 1")
            return [float(not self._spec.serves_all)] * len(sheet.rows)
        doubts.check_totals(sheet, values := sheet.numbers("--value"))
        for index in range(len(values)) if self._is_merged and recipe.option is None else ():
            if sheet.is_merged("--value", index):
                if not (orders and orders[index] == orders[index - 1]):
                    detail = "the value is merged with the cell above, so it would count twice; add --order"
                    raise Invalid(f"row {sheet.rows[index]}: {detail}")
                values[index] = 0
        self._check_filled("--value", values, orders)
        if not self._spec.serves_all and recipe.option is None and sheet.is_column("--value"):
            self.warnings += doubts.of_values(sheet, values, orders)
        return list(np.nan_to_num(values).tolist())

    def _times(self, orders: Sequence[str] | None) -> Floats:
        if self._recipe.time is None:
            return np.full(len(self._sheet.rows), np.nan)
        times = self._sheet.times("--time")
        self._check_filled("--time", times.seconds, orders)
        if orders and len(empty := np.flatnonzero(np.isnan(times.seconds))):
            stated = {
                order: at for order, at in zip(orders, _listed(times.seconds), strict=True) if at is not None
            }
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

    def _uses(self) -> list[Use]:
        if self._recipe.from_date is None:
            return self._amounts("use")
        uses = self._amounts("use") if self._recipe.use else []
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

        @cache
        def name_of(stem: str, day: int) -> str:
            self._is_suspect |= not self._spec.allows(name := calendar.dated(stem, day))
            return name

        @cache
        def stay(stem: str, first: int, after: int, amount: float) -> Use:
            return {name_of(stem, day): amount for day in range(first, after) if amount}

        days = (each.astype(int).tolist() for each in (first, after))
        stays = map(stay, self._stems_of_dates(), *days, units.tolist())
        return list(map(or_, uses, stays) if uses else map(dict.copy, stays))

    def _stems_of_dates(self) -> list[str]:
        """What comes before the date in each row's names. With no family, each date must be a resource."""
        named = [name for name in self._recipe.use or () if self._is_family(name)]
        stems = [stem for stem in self._spec.families if stem + "*" not in named]
        if not stems and not any(map(calendar.split_date, self._spec.usable)):
            raise Invalid("--from-date: needs a family for its dates, such as --max 'night:*=120'")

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
        return list(map(stem_of, members)) if members else [stem_of("")] * len(self._sheet.rows)

    def _members(self) -> list[str] | None:
        self._has_used_member = True
        return self._ids("member")

    def _is_family(self, resource: str) -> bool:
        return resource.endswith(FAMILY_MARK) and resource[:-1] in self._spec.families

    def _amounts(self, keyword: str) -> list[Use]:
        """By row. An empty cell gives no amount."""
        found: list[Use] = [{} for _ in self._sheet.rows]
        for resource in getattr(self._recipe, keyword) or ():
            flag = f"{flag_of(keyword)} {resource}"
            try:
                names = self._accounts(resource)
            except AllotmentError as error:
                raise error.at(flag) from None
            amounts = self._bounded(flag, MAX_AMOUNT)
            self._note_rows(f"where {flag} is empty, it was left out", np.isnan(amounts))
            for use, name, amount in zip(found, names, amounts.tolist(), strict=True):
                if amount > 0 or (amount == 0 and keyword == "final"):
                    use[name] = amount
        return found

    def _accounts(self, resource: str) -> list[str]:
        if not self._is_family(resource):
            return [self._names.require(resource)] * len(self._sheet.rows)
        if (members := self._members()) is None:
            raise Invalid("is a family; add --member, for whose budget each row uses")
        names = {member: resource[:-1] + member for member in set(members)}
        self._is_suspect |= not all(map(self._spec.allows, names.values()))
        return list(map(names.__getitem__, members))

    def _add_outcomes(self, options: list[Option], times: Floats) -> None:
        recipe, nothing = self._recipe, np.full(len(options), np.nan)
        all_comes_back = not recipe.final and recipe.final_value is None
        held = nothing if recipe.seconds is None else self._held(all_comes_back)
        values = nothing if recipe.final_value is None else self._sheet.numbers("--final-value")
        cancelled = nothing if recipe.cancelled is None else self._cancellations(times)
        self.warnings += doubts.of_columns(self._sheet, recipe, ~np.isnan(cancelled))
        if not (all_comes_back and recipe.seconds is None):
            for option, final, seconds, value in zip(
                options, self._amounts("final"), _listed(held), _listed(values), strict=True
            ):
                if final or value is not None or seconds is not None:
                    use = {} if all_comes_back else option.use | final
                    if not all(final.values()):
                        use = {name: amount for name, amount in use.items() if amount}
                    option.outcome = Outcome(value, use, seconds)
        for index in np.flatnonzero(~np.isnan(cancelled)).tolist():
            options[index].outcome = Outcome(0.0, {}, cancelled.item(index))

    def _held(self, all_comes_back: bool) -> Floats:
        seconds = self._bounded("--seconds", MAX_SECONDS, self._sheet.seconds("--seconds"))
        if all_comes_back:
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
        if set(map(folded, set(self._sheet.column("--cancelled").cells))) & {
            "true",
            "false",
            "yes",
            "no",
            "0",
            "1",
        }:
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


def _listed(values: Floats) -> list[float | None]:
    """With None for NaN."""
    listed = values.astype(object)
    listed[np.isnan(values)] = None
    return list(listed.tolist())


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
