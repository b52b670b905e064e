"""Tables that are not text: Parquet files, pandas and Polars frames, and records."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from allotment.inputs.sql import connect, quoted_name, reason_of
from api.formats.readers.cells import Grid, Row, as_cell
from api.formats.readers.json_grid import records_grid as records_grid
from service.core.errors import Invalid

_PARQUET_MAGIC = b"PAR1"
_ROWS_AT_ONCE = 10_000


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC


def parquet_grid(path: Path) -> Grid:
    import duckdb

    def rows() -> Iterator[Sequence[object]]:
        try:
            with connect("UTC") as database:
                # DuckDB would take these for a pattern of names.
                literal = "".join(
                    f"[{letter}]" if letter in "*?[" else letter for letter in str(path.resolve())
                )
                table = database.read_parquet(literal, hive_partitioning=False)
                table.create_view("parquet")
                yield table.columns
                # A time with a zone would need pytz to become a Python value.
                shown = [
                    quoted_name(name) + ("::VARCHAR" if "TIME" in str(kind) or kind == "FLOAT" else "")
                    for name, kind in zip(table.columns, table.types, strict=True)
                ]
                result = database.execute(f"SELECT {', '.join(shown)} FROM parquet")
                while some := result.fetchmany(_ROWS_AT_ONCE):
                    yield from some
        except duckdb.Error as error:
            raise Invalid(
                f"the Parquet file cannot be read: {reason_of(error)}", "malformed_parquet"
            ) from None

    return _grid(rows)


def frame_grid(frame: Any) -> Grid:
    if hasattr(frame, "iter_rows"):  # Polars
        return _grid(lambda: _headed(frame.columns, frame.iter_rows()))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    plain = frame.astype(object).where(frame.notna(), None)
    return _grid(lambda: _headed(plain.columns, plain.itertuples(index=False, name=None)))


def _headed(titles: Iterable[object], rows: Iterable[Sequence[object]]) -> Iterator[Sequence[object]]:
    yield list(titles)
    yield from rows


def _grid(values: Callable[[], Iterator[Sequence[object]]]) -> Grid:
    """Rows are numbered as in a spreadsheet, with the titles in row 1."""

    def rows() -> Iterator[Row]:
        for number, row in enumerate(values(), 1):
            if any(cells := list(map(as_cell, row))):
                yield number, cells

    return Grid(rows, ",")
