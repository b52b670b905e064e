"""What an expression's author means: which columns count as text, and what a difference of times is."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Literal, NamedTuple

import numpy as np

from allotment.inputs import sql
from allotment.inputs.clocks import offsets
from allotment.inputs.columns import Column
from allotment.inputs.sql import Cells, Mismatch, Node, Typed, children, name_of, text_of, walk
from api.formats.readers.epochs import PER_SECOND
from api.formats.readers.numbers import spelling
from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid

Wanted = Literal["text", "truth", "number", "seconds", "time", "date"]

_AS_WRITTEN = "#text "
_TAKES_TEXT = re.compile(
    r"!?~~[~*]?|\^@|regexp_\w+|split\w*|str(?:ing)?_split\w*|(?:try_)?strptime|[lr]?trim|[lr]pad|replace|translate"
    r"|len(?:gth)?|left|right|lower|upper|substr\w*|contains|(?:starts|ends)_with|prefix|suffix|instr|strpos|position"
)
_JOINS = ("||", "concat", "concat_ws")
_COMPARES = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")
_WEIGHS = ("COMPARISON", "BETWEEN")
_COUNTS_DAYS = ("date_part", "datepart", "day")
_DIFFERENCES = ("date_diff", "datediff", "date_sub", "datesub")
_FROM_EPOCH = re.compile(r"epoch_ms|make_timestamp(?:_ms|_ns)?")
_SERIAL_DAY = "(TIMESTAMP '1899-12-30' + to_milliseconds(round({} * 864e5)))"
# Whoever multiplies or divides by one of these has seen to the unit of time.
_CONVERSIONS = {1, 24, 60, 1440, 3600, 86_400, 604_800, 1e3, 1e6, 1e9, 1e-3, 1e-6, 1e-9, 6e4, 36e5, 864e5}
_SAY_THE_UNIT = "write date_diff('day', FIRST, LAST) for days, or epoch(LAST - FIRST) for seconds"


class _Attempt(NamedTuple):
    for_sums: bool  # what may be an id, or a time of day, is a number, or a length of time
    is_wide: bool  # a date takes only an INTEGER, but products of those overflow
    is_plain: bool = False  # cells with units are text


_ATTEMPTS = [_Attempt(for_sums, is_wide) for is_wide in (False, True) for for_sums in (False, True)]
_ATTEMPTS += [_Attempt(for_sums, for_sums, is_plain=True) for for_sums in (False, True)]


class Expression:
    """`columns` are by the names that it uses."""

    def __init__(
        self,
        tree: Node,
        columns: Mapping[str, Column],
        wanted: Wanted,
        zone: str,
        note: Callable[[str], None],
    ) -> None:
        self._tree, self._columns, self._wanted, self._note = tree, columns, wanted, note
        self._zone = zone
        self._differences: set[frozenset[str]] = set()
        factors = (
            each for node in walk(tree) if _function(node) in ("*", "/", "//") for each in children(node)
        )
        self._is_converted = any(_number(factor) in _CONVERSIONS for factor in factors)

    def result(self, count: int) -> Typed:
        """Its type is a kind, as `sql.kind_of` gives. The columns' narrowest types are tried first."""
        failures = []
        for attempt in _ATTEMPTS:
            tree = deepcopy(self._tree)
            self._mark_text(tree, self._wanted == "text" and not attempt.is_plain)
            typed = {name: self._typed(name, attempt) for name in sql.names_in(tree)}
            try:
                with sql.cells_of(typed, count, self._zone) as cells:
                    return self._evaluated(tree, cells)
            except Mismatch as error:
                types = {name.removeprefix(_AS_WRITTEN): each.type for name, each in typed.items()}
                kinds = ", ".join(f"{sql.quoted_name(name)} as {type}" for name, type in types.items())
                failures.append(error.detail.removesuffix(".") + f". It read {kinds}" * bool(kinds) + ".")
        raise Mismatch(
            failures[1]
            + f" To use a length of time as a number, {_SAY_THE_UNIT}." * ("INTERVAL" in failures[1])
        )

    def _evaluated(self, tree: Node, cells: Cells) -> Typed:
        self._mend_times(tree, cells, None)
        type = cells.type_of(text := text_of(tree))
        if self._wanted == "truth":
            return Typed("text", cells.values(f"{text}::BOOLEAN", "text"))
        if type == "TIME" and self._wanted in ("number", "seconds"):
            raise Mismatch("it gives a time of day, and no length of time")
        if (kind := sql.kind_of(type)) == "number" and self._wanted == "seconds" and not self._is_converted:
            self._mend_lengths(tree, cells)
            kind = sql.kind_of(cells.type_of(text := text_of(tree)))
        if kind == "duration" and self._wanted == "number" and not self._is_converted:
            if frozenset(("date", "time")) in self._differences:
                raise Invalid(
                    f"the time between a date and a time could count days or seconds; {_SAY_THE_UNIT}"
                )
            self._note(f"a length of time was counted in seconds; to say the unit, {_SAY_THE_UNIT}")
        is_whole = self._wanted == "text" and "INT" in type and kind == "number"  # every digit is kept
        if is_whole or (kind in ("date", "time") and self._wanted not in ("date", "time")):
            kind = "text"
        return Typed(kind, cells.values(text, kind))

    def _mark_text(self, node: Node, is_text: bool) -> None:
        """A column that is used as text is taken as it was written, so that the id 100.0 is not 100."""
        if (name := name_of(node)) is not None:
            title = self._columns[name].title
            node["column_names"] = [_AS_WRITTEN * is_text + (title.lower() if title.isascii() else title)]
            return
        inner, function = children(node), _function(node)
        if node["class"] in _WEIGHS and node["type"] not in _COMPARES:
            self._read_bounds(inner)
        texts = [text for each in inner if (text := _text(each)) is not None]
        for place, child in enumerate(inner):
            column = self._columns.get(name_of(child) or "")
            if node["class"] == "CASE":
                as_text = is_text and (place % 2 == 1 or place == len(inner) - 1)
            elif node["type"] == "OPERATOR_COALESCE":
                as_text = is_text
            elif column is None:
                as_text = False
            elif node["type"] in _COMPARES:
                as_text = any(text in column.cells or not _is_like(text, column) for text in texts)
            elif function in _JOINS or (node["class"] == "CAST" and text_of(node).endswith("AS VARCHAR))")):
                as_text = column.kind != "time" or (column.has_durations and self._wanted == "seconds")
            else:
                as_text = place == 0 and bool(
                    _TAKES_TEXT.fullmatch(function) or node["type"] == "ARRAY_SLICE"
                )
            self._mark_text(child, as_text)

    def _read_bounds(self, compared: list[Node]) -> None:
        """In Memory > '1Gi', the text is read as that column's cells are."""
        for column in filter(None, (self._columns.get(name_of(each) or "") for each in compared)):
            for each in compared if column.kind in ("amount", "duration") else ():
                if (text := _text(each)) is None:
                    continue
                bound = column.like(text)
                is_length = column.kind == "duration"
                _replace(each, f"to_seconds({bound.seconds()[0]})" if is_length else str(bound.numbers()[0]))

    def _typed(self, name: str, attempt: _Attempt) -> Typed:
        column = self._column(name)
        kind = "text" if name.startswith(_AS_WRITTEN) else column.kind
        if kind in ("amount", "duration") and attempt.is_plain:
            kind = "text"
        elif kind in ("amount", "time") and column.has_durations:
            is_length = self._wanted == "seconds" if kind == "amount" else attempt.for_sums
            kind = "duration" if is_length else kind
        if kind == "empty":
            type = "VARCHAR" if attempt.is_plain else "TIMESTAMPTZ" if attempt.for_sums else "INTEGER"
            return Typed(type, np.full(len(column.cells), np.nan))
        if kind == "duration":
            return Typed("INTERVAL", column.seconds())
        if kind == "time":
            return self._typed_times(column)
        if kind == "number" and column.has_long_digits and attempt.for_sums:
            return _as_text("HUGEINT" if attempt.is_wide else "BIGINT", column)
        if kind == "amount" or (kind == "number" and (attempt.for_sums or not column.may_be_ids)):
            known = np.nan_to_num(numbers := column.numbers(may_be_percent=True))
            if (known != known.round()).any() or (largest := np.abs(known).max(initial=0)) >= 2**53:
                return Typed("DOUBLE", numbers)
            return Typed("INTEGER" if largest < 2**31 and not attempt.is_wide else "BIGINT", numbers)
        is_truth = kind == "truth" and {cell.lower() for cell in set(column.cells)} <= {"true", "false", ""}
        return _as_text("BOOLEAN" if is_truth else "VARCHAR", column)

    def _typed_times(self, column: Column) -> Typed:
        seconds, days, has_dates, _ = column.times()
        if not has_dates:
            return Typed("TIME", seconds % DAY_SECONDS)
        if days is not None and self._wanted == "date":
            return Typed("DATE", days)
        # A midnight of another zone is a time here.
        days = (seconds + offsets(seconds, self._zone)) / DAY_SECONDS
        return (
            Typed("TIMESTAMPTZ", seconds)
            if np.nan_to_num(days - np.floor(days)).any()
            else Typed("DATE", days)
        )

    def _column(self, name: str) -> Column:
        title = name.removeprefix(_AS_WRITTEN)
        return next(
            column for column in self._columns.values() if title in (column.title, column.title.lower())
        )

    def _mend_times(self, node: Node, cells: Cells, parent: Node | None) -> None:
        """A difference is the time that really passed, and a count since 1970 is in UTC."""
        for child in (inner := children(node)):
            self._mend_times(child, cells, node)
        function, outer = _function(node), _function(parent) if parent else ""
        if _FROM_EPOCH.fullmatch(function) and len(inner) == 1 and outer != "timezone":
            if _type(node, cells) in ("TIMESTAMP", "TIMESTAMP_NS"):
                _replace(node, f"timezone('UTC', {text_of(node)}::TIMESTAMP)")
        elif function == "-" and len(inner) == 2:
            types = [_type(each, cells) for each in inner]
            kinds = frozenset(map(sql.kind_of, types))
            by_calendar = outer in _COUNTS_DAYS and "'epoch'" not in text_of(parent or node).lower()
            if types == ["TIME", "TIME"]:
                _replace(node, "to_seconds(epoch({}) - epoch({}))".format(*map(text_of, inner)))
            elif "time" in kinds and kinds <= {"date", "time"} and not by_calendar:
                self._differences.add(kinds)
                _replace(node, _time_between(map(text_of, inner)))

    def _mend_lengths(self, node: Node, cells: Cells) -> None:
        """Where seconds are wanted, a difference of dates, or of counts since 1970, is a length of time."""
        inner, function = children(node), _function(node)
        if function in _DIFFERENCES and not (_text(inner[0]) or "s").lower().startswith("s"):
            raise Invalid(f"{function} counts in {_text(inner[0])!r}, not in seconds; write LAST - FIRST")
        if function == "-" and len(inner) == 2:
            units = {self._column(name).epoch_unit for name in sql.names_in(node)}
            types = [_type(each, cells) for each in inner]
            if types == ["DATE", "DATE"]:
                return _replace(node, _time_between(map(text_of, inner)))
            if len(units) == 1 and (unit := units.pop()) and all(map(sql.names_in, inner)):
                if unit != "seconds":
                    self._note(f"its times were read in the unit {unit}; if they are not, set --time-unit")
                if unit == "excel":
                    clocks = (_SERIAL_DAY.format(text_of(each)) for each in inner)
                    return _replace(node, f"epoch({_time_between(clocks)})")
                return _replace(node, f"{text_of(node)} / {PER_SECOND[unit]!r}::DOUBLE")
        if (
            (name := name_of(node))
            and self._column(name).kind == "number"
            and self._column(name).unit_in_title
        ):
            self._note(
                f"{self._column(name).label} was read as seconds, despite its title; multiply or divide it"
            )
        for child in () if node["class"] in _WEIGHS else inner:
            self._mend_lengths(child, cells)
        return None


def _time_between(last_and_first: Iterable[str]) -> str:
    return " - ".join(f"timezone('UTC', {each}::TIMESTAMPTZ)" for each in last_and_first)


def _replace(node: Node, expression: str) -> None:
    new = sql.parsed(expression)
    node.clear()
    node.update(new)


def _type(node: Node, cells: Cells) -> str:
    with suppress(Invalid):  # the whole expression will say why
        return cells.type_of(text_of(node))
    return ""


def _as_text(type: str, column: Column) -> Typed:
    return Typed(type, np.array(list(map(str, column.cells)), object))


def _function(node: Node) -> str:
    return str(node.get("function_name", "")).lower()


def _text(node: Node) -> str | None:
    """A constant's."""
    text = text_of(node)[1:-1] if node["class"] == "CONSTANT" else ""
    return text[1:-1].replace("''", "'") if text.startswith("'") else None


def _number(node: Node) -> float | None:
    with suppress(ValueError):
        return float(text_of(node)[1:-1]) if node["class"] == "CONSTANT" else None
    return None


def _is_like(text: str, column: Column) -> bool:
    """Whether SQL could take the text for a value of the column's type."""
    if column.kind in ("number", "amount"):
        return bool(spelling(text).by_mark)
    return text.lower() in ("true", "false") if column.kind == "truth" else text[:1].isdigit()
