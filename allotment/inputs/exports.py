"""From the rows of a raw export to requests, in order of time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import cache
from typing import TypeVar

from allotment.inputs.recipe import Recipe, flag_of
from allotment.inputs.sheet import Sheet, header_of
from api.formats.readers.cells import Grid, folded
from api.formats.readers.header import ResourceNames, listed
from api.formats.readers.options import ReadOptions
from api.formats.readers.table import DEFAULT_OPTION, check_id
from api.formats.readers.totals import TOTAL, Totals, totals_row
from api.formats.schemas.fields import MAX_SECONDS
from service.core.amounts import MAX_AMOUNT, Amount
from service.core.calendar import split_date
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits
from service.core.request import Option, Outcome, Request, check_requests
from service.core.spec import FAMILY_MARK, Spec

Value = TypeVar("Value")
Use = dict[str, Amount]

# Without its flag, each of these comes from the column that a plain table has for it.
_OWN_TITLES = {"id": "request", "time": "time", "value": "value", "option": "option"}
_NEEDS = {"from_date": "until_date", "until_date": "from_date", "cancelled": "time", "option": "id"}


class Export:
    """Iterates as a `Reading` does. It is held in memory whole, to be sorted."""

    def __init__(self, grid: Grid, spec: Spec, options: ReadOptions, recipe: Recipe) -> None:
        self._spec, self._names = spec, ResourceNames(spec)
        self._recipe = recipe = _completed(recipe, grid, self._names)
        self._sheet = Sheet(grid, _expressions(recipe), options, spec.timezone)
        self._note = self._sheet.rules.notes.add
        self.warnings: list[str] = []
        if recipe.where is not None and (others := self._sheet.keep("--where")):
            self.warnings.append(f"--where kept {len(self._sheet.rows):,} rows, and left out {others:,}")
        if not self._sheet.rows:
            raise Invalid(
                self.warnings[0] if self.warnings else "there are no rows under the header", "no_samples"
            )
        numbered = self._requests()
        if recipe.time is not None:
            in_order = sorted(numbered, key=lambda each: float(each[1].time or 0))
            if [row for row, _ in in_order] != [row for row, _ in numbered]:
                self.warnings.append("the rows were put in order of time")
            numbered = in_order
        self.rows = [row for row, _ in numbered]
        self._all = [request for _, request in numbered]
        check_requests(self._all, spec, lambda index: f"row {self.rows[index]}", are_live=False)
        self.warnings += self._sheet.rules.notes.sentences()

    def __iter__(self) -> Iterator[list[Request]]:
        yield self._all

    def _requests(self) -> list[tuple[int, Request]]:
        recipe, rows = self._recipe, self._sheet.rows
        values = self._values()
        ids, option_ids = self._ids("id"), self._ids("option")
        times: Sequence[float | None] = [None] * len(rows)
        if recipe.time is not None:
            times = self._filled("--time", self._sheet.column("--time").times())
        uses = self._uses()
        options = [
            Option(id or DEFAULT_OPTION, value, use)
            for id, value, use in zip(option_ids, values, uses, strict=True)
        ]
        self._add_outcomes(options, times)
        by_id: dict[str | int, tuple[int, Request]] = {}
        for row, id, time, option in zip(rows, ids, times, options, strict=True):
            first_row, request = by_id.setdefault(id or row, (row, Request([], id, time=time)))
            if request.options and (recipe.option is None or request.time != time):
                cure = "one time" if recipe.option is not None else "an --option each, or leave out --id"
                raise Invalid(
                    f"row {row}: has the id {quoted(id or '')}, as row {first_row} has; give them {cure}"
                )
            request.options.append(option)
        return list(by_id.values())

    def _values(self) -> list[float]:
        sheet, values = self._sheet, [float(not self._spec.serves_all)] * len(self._sheet.rows)
        has_values = self._recipe.value is not None
        stated = sheet.column("--value").numbers() if has_values else values
        totals = Totals(self._note)
        for index, (label, value) in enumerate(zip(sheet.labels, stated, strict=True)):
            sheet.rules.notes.row = sheet.rows[index]
            try:
                if TOTAL.fullmatch(label):
                    raise totals_row(label)
                totals.check(label, value)
                if has_values and self._recipe.option is None and sheet.is_merged("--value", index):
                    raise Invalid("the value is merged with the cell above, so it would count twice")
            except Invalid as error:
                raise error.at(f"row {sheet.rows[index]}") from None
        if not (has_values or self._spec.serves_all):
            self.warnings.append("there is no --value, so each request is worth 1")
        return self._filled("--value", stated) if has_values else values

    def _ids(self, keyword: str) -> Sequence[str | None]:
        if getattr(self._recipe, keyword) is None:
            return [None] * len(self._sheet.rows)
        column = self._sheet.column(flag := flag_of(keyword))
        for index, cell in enumerate(column.cells):
            try:
                check_id(cell, Limits.name_characters)
            except Invalid as error:
                raise column.refusal(index, error.detail) from None
        return self._filled(flag, [str(cell) or None for cell in column.cells])

    def _uses(self) -> list[Use]:
        uses = self._amounts("use")
        if self._recipe.from_date is None:
            return uses
        stem = self._stem_of_dates()
        name_of = cache(lambda day: f"{stem}{date.fromordinal(day)}")
        first, after = (
            self._filled(flag, self._sheet.column(flag).days()) for flag in ("--from-date", "--until-date")
        )
        for row, use, days in zip(self._sheet.rows, uses, map(range, first, after), strict=True):
            if days.stop < days.start or len(days) > Limits.uses:
                dates = f"{date.fromordinal(days.start)} until {date.fromordinal(days.stop)}"
                raise Invalid(f"row {row}: runs from {dates}; correct it, or leave it out with --where")
            if not days:
                self._note("a request that ends on its first date takes no date", row)
            use |= dict.fromkeys(map(name_of, days), 1.0)
        return uses

    def _stem_of_dates(self) -> str:
        """With no family, each date must be a resource."""
        stems = [stem for stem in self._spec.families if stem + "*" not in (self._recipe.use or {})]
        if len(stems) > 1:
            raise Invalid(
                f"--from-date: could mean the family {listed([stem + '*' for stem in stems], ' or ')}"
            )
        if not stems and not any(map(split_date, self._spec.usable)):
            raise Invalid("--from-date: needs a family for its dates, such as --max 'night:*=120'")
        return stems[0] if stems else ""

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
            for row, use, name, amount in zip(self._sheet.rows, found, names, amounts, strict=True):
                if amount is None:
                    self._note(f"where {flag} is empty, it was left out", row)
                elif amount or keyword == "final":
                    use[name] = amount
        return found

    def _accounts(self, resource: str) -> list[str]:
        if not (resource.endswith(FAMILY_MARK) and resource[:-1] in self._spec.families):
            return [self._names.require(resource)] * len(self._sheet.rows)
        if self._recipe.member is None:
            raise Invalid("is a family; add --member, for whose budget each row uses")
        return [f"{resource[:-1]}{member}" for member in self._ids("member")]

    def _add_outcomes(self, options: list[Option], times: Sequence[float | None]) -> None:
        recipe, sheet = self._recipe, self._sheet
        nothing: Sequence[float | None] = [None] * len(options)
        held = nothing if recipe.seconds is None else self._bounded("--seconds", MAX_SECONDS)
        values = nothing if recipe.final_value is None else sheet.column("--final-value").numbers()
        cancelled = nothing if recipe.cancelled is None else self._cancellations(times)
        all_comes_back = not recipe.final and recipe.final_value is None
        for option, final, seconds, value, after in zip(
            options, self._amounts("final"), held, values, cancelled, strict=True
        ):
            if after is not None:
                option.outcome = Outcome(0.0, {}, after)
            elif final or value is not None or seconds is not None:
                use = {name: amount for name, amount in (option.use | final).items() if amount}
                option.outcome = Outcome(value, {} if all_comes_back else use, seconds)

    def _cancellations(self, times: Sequence[float | None]) -> list[float | None]:
        """How long after each request."""
        column = self._sheet.column("--cancelled")
        if set(map(folded, column.cells)) & {"true", "false", "yes", "no", "0", "1"}:
            raise Invalid("--cancelled: says whether, not when; write CASE WHEN ... THEN the time END")
        waits = [
            None if at is None else at - (time or 0) for at, time in zip(column.times(), times, strict=True)
        ]
        for row, wait in zip(self._sheet.rows, waits, strict=True):
            if wait is not None and wait < 0:
                self._note("a cancellation before its request was taken to follow it at once", row)
        return [None if wait is None else max(wait, 0.0) for wait in waits]

    def _bounded(self, flag: str, most: float) -> list[float | None]:
        column = self._sheet.column(flag)
        numbers = column.numbers()
        for index, number in enumerate(numbers):
            if number is not None and not 0 <= number <= most:
                raise column.refusal(index, f"{number:g} must be from 0 to {most:g}")
        return numbers

    def _filled(self, flag: str, values: Sequence[Value | None]) -> list[Value]:
        filled = [value for value in values if value is not None]
        if len(filled) < len(values):
            row = self._sheet.rows[values.index(None)]
            raise Invalid(f"row {row}: {flag} is empty; fill it in, or leave the row out with --where")
        return filled


def _expressions(recipe: Recipe) -> dict[str, str]:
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
    titles = header_of(grid, list(_expressions(recipe).values()))[1]
    present = set(map(folded, titles))
    own = {
        key: title for key, title in _OWN_TITLES.items() if title in present and getattr(recipe, key) is None
    }
    if "id" not in own and recipe.id is None:
        own.pop("option", None)
    recipe = replace(recipe, **own)  # type: ignore[arg-type]
    for keyword, needed in _NEEDS.items():
        if getattr(recipe, keyword) is not None and getattr(recipe, needed) is None:
            raise Invalid(f"{flag_of(keyword)} needs {flag_of(needed)} too")
    if recipe.use or recipe.from_date is not None:
        return recipe
    if use := {name: title for title in titles if (name := names.find(title))}:
        return replace(recipe, use=use)
    raise Invalid(
        "nothing says what a request uses; add --use RESOURCE=EXPR, or --from-date and --until-date. "
        f"The columns are {listed(titles)}"
    )
