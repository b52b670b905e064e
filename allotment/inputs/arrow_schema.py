"""Which columns of a Parquet file are lengths of time.

Parquet has no such type, so Arrow, pandas and Polars store whole numbers, and name their unit in an Arrow
schema among the file's metadata. That is a flatbuffer: see Schema.fbs and Message.fbs in Apache Arrow.
"""

import base64
import struct
from collections.abc import Iterator

_DURATION, _STRUCT = 18, 13
_PER_SECOND = (1, 10**3, 10**6, 10**9)
# The fields of Message, Schema, Field and Duration that lead there.
_HEADER, _FIELDS, _NAME, _TYPE_CODE, _TYPE, _CHILDREN, _UNIT = 2, 1, 0, 2, 3, 5, 0


def durations(encoded: bytes) -> dict[str, int]:
    """How many of its units make a second, by title. Raises ValueError."""
    data = base64.b64decode(encoded)
    data = data[8:] if data.startswith(b"\xff\xff\xff\xff") else data[4:]

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(f"<{form}", data, at)[0])

    def place(table: int, field: int) -> int:
        """0 if it has its default."""
        layout, entry = table - number("i", table), 4 + 2 * field
        offset = number("H", layout + entry) if entry < number("H", layout) else 0
        return offset and table + offset

    def target(at: int) -> int:
        return at + number("I", at)

    def within(table: int, field: int, prefix: str) -> Iterator[tuple[str, int]]:
        fields = target(place(table, field))
        for each in map(target, range(fields + 4, fields + 4 + 4 * number("I", fields), 4)):
            name = target(place(each, _NAME))
            title = prefix + data[name + 4 : name + 4 + number("I", name)].decode()
            if (code := number("B", place(each, _TYPE_CODE))) == _DURATION:
                unit = place(target(place(each, _TYPE)), _UNIT)
                yield title, _PER_SECOND[number("h", unit) if unit else 1]
            elif code == _STRUCT:
                yield from within(each, _CHILDREN, title + ".")

    try:
        return dict(within(target(place(target(0), _HEADER)), _FIELDS, ""))
    except (struct.error, IndexError, RecursionError) as error:
        raise ValueError(error) from None
