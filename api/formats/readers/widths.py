"""Rows that are longer or shorter than their header."""

from api.formats.readers.cells import Block
from api.formats.readers.notes import Notes
from service.core.errors import Invalid


class Widths:
    """An unquoted delimiter shifts the cells after it. Spare empty cells are safe only on every row."""

    def __init__(self, titles: list[str], delimiter: str | None, notes: Notes, fewest_cells: int = 0) -> None:
        self._titles, self._delimiter, self._notes, self._fewest = titles, delimiter, notes, fewest_cells
        self._usual = 0

    def fit_all(self, block: Block) -> None:
        if block.widths != {len(self._titles)} or self._usual != len(self._titles):
            for row, cells in zip(block.numbers, block.rows, strict=True):
                self.fit(row, cells)

    def fit(self, row: int, cells: list[str]) -> None:
        """Takes the rows in order, and fills up a short one."""
        width = len(self._titles)
        usual = self._usual = self._usual or len(cells)
        if len(cells) == width >= usual:
            return
        counts = f"row {row}: has {len(cells)} cells, but"
        advice = f"put quotes round any cell that holds {self._delimiter!r}"
        if any(map(str.strip, cells[width:])) or len(cells) > width >= usual:
            raise Invalid(f"{counts} the header has {width}; {advice}", "ragged_row")
        if usual > width and len(cells) != usual:
            raise Invalid(f"{counts} the first row under the header has {usual}; {advice}", "ragged_row")
        if any(map(str.strip, self._titles[len(cells) :])):
            if len(cells) < self._fewest:
                raise Invalid(f"{counts} the header has {width}; complete the row or delete it", "ragged_row")
            self._notes.add("rows with fewer cells than the header were read as if the last were empty", row)
        cells.extend([""] * (width - len(cells)))
