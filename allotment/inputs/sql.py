"""SQL expressions, which DuckDB parses and evaluates in memory. It is loaded only when one is met."""

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

from api.formats.readers.cells import as_cell
from service.core.errors import Invalid

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_NUMERIC = ("INT", "DOUBLE", "FLOAT", "DECIMAL")
_ROW = '"#row"'


class Typed(NamedTuple):
    type: str
    values: Sequence[object]  # None where the cell is empty


class Mismatch(Invalid):
    """An expression does not suit the types that its columns were given."""


def connect(zone: str) -> "DuckDBPyConnection":
    import duckdb

    database = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": ""})
    database.execute("SET enable_progress_bar = false")
    database.execute(f"SET TimeZone = '{zone}'")
    return database


def quoted_name(title: str) -> str:
    return '"' + title.replace('"', '""') + '"'


def reason_of(error: Exception) -> str:
    return str(error).partition("\n")[0].partition("Error: ")[2][:300] or "it is malformed"


def columns_in(expression: str) -> list[str]:
    """The names that it uses. Raises Invalid unless it is exactly one expression."""
    import duckdb

    try:
        duckdb.SQLExpression(expression)
        with connect("UTC") as database:
            (tree,) = database.execute("SELECT json_serialize_sql(?)", [f"SELECT {expression}"]).fetchall()[0]
    except (duckdb.Error, UnicodeError, RuntimeError, TypeError) as error:
        raise Invalid(f"is neither a column's title nor an SQL expression ({reason_of(error)})") from None
    return list(dict.fromkeys(_references(json.loads(tree))))


def evaluate(expression: str, columns: Mapping[str, Typed], count: int, zone: str) -> list[str]:
    """A cell for each of `count` rows. A length of time is given in seconds."""
    import duckdb

    try:
        with connect(zone) as database:
            _load(database, columns, count)
            database.execute("SET enable_external_access = false")
            result = database.sql(f"SELECT ({expression}\n) AS cell FROM cells ORDER BY {_ROW}")
            kind = str(result.types[0])
            is_number = any(word in kind for word in _NUMERIC) and "[" not in kind
            shown = "epoch(cell)" if kind == "INTERVAL" else "cell" if is_number else "cell::VARCHAR"
            values = result.project(shown).fetchall()
    except (duckdb.BinderException, duckdb.OutOfRangeException) as error:
        raise Mismatch(reason_of(error)) from None
    except duckdb.Error as error:
        raise Invalid(reason_of(error)) from None
    if len(values) != count:
        raise Invalid("must give one result for each row")
    # Fifteen digits, so that 0.1 * 3 is not charged as a little over 0.3.
    return [as_cell(float(f"{value:.15g}") if isinstance(value, float) else value) for (value,) in values]


def _references(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and node.get("class") == "COLUMN_REF":
        yield ".".join(node["column_names"])
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _references(child)


def _load(database: "DuckDBPyConnection", columns: Mapping[str, Typed], count: int) -> None:
    """Through a file, which is DuckDB's quick way in without Arrow."""
    declared = [f"{_ROW} BIGINT", *(f"{quoted_name(title)} {typed.type}" for title, typed in columns.items())]
    database.execute(f"CREATE TABLE cells ({', '.join(declared)})")
    with TemporaryDirectory(prefix="allotment-") as folder:
        path = Path(folder, "cells.csv")
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            csv.writer(file).writerows(
                zip(range(count), *(typed.values for typed in columns.values()), strict=True)
            )
        dialect = "AUTO_DETECT false, HEADER false, DELIMITER ',', QUOTE '\"', ESCAPE '\"', NEW_LINE '\\r\\n'"
        database.execute(f"""COPY cells FROM '{str(path).replace("'", "''")}' ({dialect})""")
