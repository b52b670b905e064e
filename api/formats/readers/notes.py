"""What was read in the likeliest way, and that the user should hear of."""

_MOST_NOTES = 20


class Notes:
    def __init__(self) -> None:
        self.row = 0  # the one being read; 0 for what is said of whole columns
        self._rows: dict[str, tuple[int, int]] = {}

    def add(self, what: str, row: int | None = None) -> None:
        row = self.row if row is None else row
        if what in self._rows or len(self._rows) < _MOST_NOTES:
            first, last = self._rows.get(what, (row, row))
            self._rows[what] = min(first, row), max(last, row)

    def sentences(self, unit: str = "row") -> list[str]:
        return [
            f"from {unit} {first} to {unit} {last}: {what}"
            if first != last
            else f"{unit} {first}: {what}"
            if first
            else what
            for what, (first, last) in self._rows.items()
        ]
