"""Tables that are not text: Parquet files, and pandas and Polars frames."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from allotment.inputs import arrow_schema
from allotment.inputs.sql import connect, quoted_name, quoted_text, reason_of
from api.formats.readers.cells import BLOCK_ROWS, Block, Grid
from api.formats.readers.json_grid import columns_grid
from api.formats.readers.json_grid import records_grid as records_grid
from service.core.errors import Invalid

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_PARQUET_MAGIC = b"PAR1"


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC


def parquet_grid(path: Path) -> Grid:
    """Rows are numbered as in a spreadsheet, with the titles in row 1."""
    import duckdb

    # DuckDB would take these for a pattern of names.
    file = quoted_text(
        "".join(f"[{letter}]" if letter in "*?[" else letter for letter in str(path.resolve()))
    )
    share_read = 0.0

    def blocks() -> Iterator[Block]:
        nonlocal share_read
        try:
            with connect("UTC") as database:
                table = database.sql(source := f"FROM read_parquet({file}, hive_partitioning = false)")
                shown, row, count = _shown(database, file, table), 2, len(table)
                yield Block([1], [list(shown)])
                result = database.execute(f"SELECT {', '.join(shown.values())} {source}")
                while some := result.fetchmany(BLOCK_ROWS):
                    share_read = (row + len(some) - 2) / count
                    yield Block(range(row, row := row + len(some)), some).filled()
        except (duckdb.Error, ValueError) as error:
            detail = f"the Parquet file cannot be read: {reason_of(error)}"
            raise Invalid(detail, "malformed_parquet") from None

    return Grid(blocks, ",", is_text=False, share_read=lambda: share_read)


def _shown(database: "DuckDBPyConnection", file: str, table: Any) -> dict[str, str]:
    """By title, the SQL for values that lose nothing on their way to Python."""
    schemas = database.sql(f"SELECT value FROM parquet_kv_metadata({file}) WHERE key = 'ARROW:schema'")
    durations = {
        title: unit for (each,) in schemas.fetchall() for title, unit in arrow_schema.durations(each).items()
    }
    # Spark and Hive write these, in UTC.
    old_times = database.sql(f"SELECT name FROM parquet_schema({file}) WHERE type = 'INT96'").fetchall()

    def within(fields: Any, prefix: str, outer: str) -> Iterator[tuple[str, str]]:
        for name, type in fields:
            title, column = prefix + name, outer + quoted_name(name)
            if type.id == "struct":
                yield from within(type.children, title + ".", column + ".")
            elif title in durations and type.id == "bigint":
                yield title, f"to_microseconds(({column} / {durations[title] / 1e6})::BIGINT)"
            elif type.id in ("list", "array", "map"):
                yield title, f"to_json({column})::VARCHAR"
            elif "time" in type.id:  # one with a zone would need pytz to become a Python value
                yield title, f"{column}::VARCHAR" + " || 'Z'" * ((name,) in old_times)
            else:  # a 32-bit float by its shortest digits, so that 0.1 stays 0.1
                yield title, column + "::VARCHAR::DOUBLE" * (type.id == "float")

    return dict(within(zip(table.columns, table.types, strict=True), "", ""))


def frame_grid(frame: Any) -> Grid:
    if hasattr(frame, "iter_rows"):  # Polars
        columns = [(each.name, _shortest(each, each.to_list())) for each in frame.iter_columns()]
    else:
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        columns = [
            (str(title), _shortest(each, each.astype(object).where(each.notna(), None).tolist()))
            for title, each in frame.items()
        ]
    return columns_grid(columns, 1, range(2, len(frame) + 2))


def _shortest(series: Any, values: list[Any]) -> list[Any]:
    if str(series.dtype).lower() != "float32":
        return values
    return [None if value is None else float(str(np.float32(value))) for value in values]
