"""SQL expressions, which DuckDB parses and evaluates in memory. It is loaded only when one is met."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from api.formats.readers.cells import as_cell, folded
from service.core.errors import Invalid, quoted

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

Node = dict[str, Any]

_NUMERIC = re.compile(r"U?(?:TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DOUBLE|FLOAT|DECIMAL\(\d+,\d+\)")
_MICROSECONDS = "round({} * 1e6)::BIGINT"
_FROM_ARRAY = {
    "DATE": "DATE '1970-01-01' + {}::INTEGER",
    "TIMESTAMPTZ": f"make_timestamptz({_MICROSECONDS})",
    "TIME": f"TIME '00:00:00' + to_microseconds({_MICROSECONDS})",
    "INTERVAL": f"to_microseconds({_MICROSECONDS})",
}
_TO_ARRAY = {
    "number": "cell::DOUBLE",
    "duration": "epoch(cell)",
    "date": "(cell - DATE '1970-01-01')::DOUBLE",
    "time": "epoch_us(cell::TIMESTAMPTZ) / 1e6",
    "text": "cell::VARCHAR",
}
_ROW = '"#row"'
_WORD = re.compile(r"""'[^']*'|"[^"]*"|(\w+)""")
_MOST_KEYWORDS = 8


class Typed(NamedTuple):
    """Text is an array of objects, and "" if empty. All else is doubles: days for dates, or seconds."""

    type: str
    values: Any


class Mismatch(Invalid):
    """An expression does not suit the types that its columns were given."""


def connect(zone: str) -> "DuckDBPyConnection":
    import duckdb

    database = duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": "", "threads": 1}
    )
    database.execute("SET enable_progress_bar = false")
    database.execute(f"SET TimeZone = {quoted_text(zone)}")
    return database


def quoted_name(title: str) -> str:
    return '"' + title.replace('"', '""') + '"'


def quoted_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def reason_of(error: Exception) -> str:
    return str(error).partition("\n")[0].partition("Error: ")[2][:300] or "it is malformed"


def kind_of(type: str) -> str:
    """A key of `_TO_ARRAY`."""
    if _NUMERIC.fullmatch(type):
        return "number"
    if type.startswith("TIMESTAMP") and not type.endswith("]"):
        return "time"
    return {"INTERVAL": "duration", "DATE": "date"}.get(type, "text")


def with_titles_quoted(expression: str, titles: Collection[str]) -> str:
    """A title such as End is also a keyword. As few are quoted as make the expression whole."""
    known = set(map(folded, titles))
    spans = [word.span() for word in _WORD.finditer(expression) if word[1] and folded(word[1]) in known]
    spans = [span for span in spans if not _is_expression(expression[slice(*span)])][:_MOST_KEYWORDS]
    for count in range(len(spans) + 1):
        for chosen in combinations(spans, count):
            text = expression
            for start, end in reversed(chosen):
                text = text[:start] + quoted_name(text[start:end]) + text[end:]
            if _is_expression(text):
                return text
    return expression


def parsed(expression: str) -> Node:
    """Raises Invalid unless it is exactly one expression."""
    import duckdb

    try:
        duckdb.SQLExpression(expression)
        (node,) = _statement(expression)["statements"][0]["node"]["select_list"]
    except (duckdb.Error, UnicodeError, RuntimeError, TypeError, LookupError, ValueError) as error:
        raise Invalid(f"is neither a column's title nor an SQL expression ({reason_of(error)})") from None
    if node["alias"]:
        raise Invalid(f"is no column's title, and lacks an operator before {quoted(node['alias'])}")
    return dict(node)


def text_of(node: Node) -> str:
    statement = _statement("1")
    statement["statements"][0]["node"]["select_list"] = [node]
    return f"({_called('json_deserialize_sql', json.dumps(statement)).removeprefix('SELECT ')})"


def children(node: Node) -> list[Node]:
    """The expressions directly within one, in order."""
    return [child for value in node.values() for child in _expressions_in(value)]


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def name_of(node: Node) -> str | None:
    """The column that it is."""
    return ".".join(node["column_names"]) if node["class"] == "COLUMN_REF" else None


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(filter(None, map(name_of, walk(node)))))


def columns_in(expression: str) -> list[str]:
    return names_in(parsed(expression))


class Cells:
    """Typed columns, and what an expression over them comes to. It can reach no file."""

    def __init__(self, database: "DuckDBPyConnection", columns: Mapping[str, Typed], count: int) -> None:
        self._database, self._count = database, count
        arrays, shown = {"row": np.arange(count)}, [f"row AS {_ROW}"]
        for number, (title, (type, values)) in enumerate(columns.items()):
            arrays[name := f"c{number}"] = values
            own = (
                f"nullif({name}::VARCHAR, '')"
                if values.dtype == object
                else _FROM_ARRAY.get(type, "{}").format(name)
            )
            shown.append(f"({own})::{type} AS {quoted_name(title)}")
        database.register("arrays", arrays)
        database.execute(f"CREATE TEMPORARY VIEW cells AS SELECT {', '.join(shown)} FROM arrays")

    def type_of(self, expression: str) -> str:
        with _explained():
            return str(self._database.sql(f"SELECT {expression} FROM cells").types[0])

    def values(self, expression: str, kind: str) -> Any:
        with _explained():
            result = self._database.sql(f"SELECT {expression} AS cell FROM cells ORDER BY {_ROW}")
            (values,) = result.project(_TO_ARRAY[kind]).fetchnumpy().values()
        if len(values) != self._count:
            raise Invalid("must give one result for each row")
        return np.ma.filled(values, "" if kind == "text" else np.nan)


@contextmanager
def cells_of(columns: Mapping[str, Typed], count: int, zone: str) -> Iterator[Cells]:
    with _sandbox().cursor() as database, _explained():
        database.execute(f"SET enable_progress_bar = false; SET TimeZone = {quoted_text(zone)}")
        yield Cells(database, columns, count)


def evaluate(expression: str, columns: Mapping[str, Typed], count: int, zone: str) -> list[str]:
    """A cell for each of `count` rows, from lists of values. A length of time is given in seconds."""
    texts = {
        name: Typed(type, np.array(list(map(as_cell, each)), object))
        for name, (type, each) in columns.items()
    }
    with cells_of(texts, count, zone) as cells:
        kind = kind_of(cells.type_of(expression := f"({expression}\n)"))
        return list(
            map(as_cell, cells.values(expression, "text" if kind in ("date", "time") else kind).tolist())
        )


@contextmanager
def _explained() -> Iterator[None]:
    import duckdb

    try:
        yield
    except (duckdb.BinderException, duckdb.OutOfRangeException, duckdb.ConversionException) as error:
        raise Mismatch(reason_of(error)) from None
    except (duckdb.Error, UnicodeError) as error:
        raise Invalid(reason_of(error)) from None


def _is_expression(text: str) -> bool:
    import duckdb

    with suppress(duckdb.Error, UnicodeError, RuntimeError, TypeError):
        duckdb.SQLExpression(text)
        return True
    return False


def _expressions_in(value: object) -> Iterator[Node]:
    if isinstance(value, dict) and "class" in value:
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _expressions_in(each)


def _statement(expression: str) -> Any:
    return json.loads(_called("json_serialize_sql", f"SELECT {expression}"))


def _called(function: str, text: str) -> str:
    with _sandbox().cursor() as cursor:
        return str(cursor.execute(f"SELECT {function}({quoted_text(text)})").fetchall()[0][0])


@cache
def _sandbox() -> "DuckDBPyConnection":
    """One for the process, since starting it takes longer than most expressions."""
    database = connect("UTC")
    database.execute("SET enable_external_access = false")
    return database
