"""Named arrays as one run of bytes, cut into checksummed chunks. Nothing is pickled."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from storage.errors import Refused

FORMAT = 1  # of the manifest and its chunks
# Small enough that writing one does not hold up the decisions behind it.
CHUNK_BYTES = 256 * 1024
_TRIAL_ITEMS = 1_000


class Placed(msgspec.Struct, frozen=True):
    start: int
    shape: tuple[int, ...]
    dtype: str
    stored_dtype: str  # integers are stored as narrow as they fit
    divisor: int = 1  # and so are doubles, as whole multiples of its inverse, where that loses nothing

    def span(self, first: int = 0, last: int | None = None) -> tuple[int, int]:
        """The bytes that hold these items."""
        size = np.dtype(self.stored_dtype).itemsize
        return self.start + first * size, self.start + size * (
            math.prod(self.shape) if last is None else last
        )

    def decode(self, stored: bytes | bytearray) -> NDArray[Any]:
        items = np.frombuffer(stored, self.stored_dtype).astype(self.dtype, copy=False)
        return items if self.divisor == 1 else items / self.divisor


class Manifest(msgspec.Struct, frozen=True):
    format: int
    chunk_bytes: int
    checksums: list[int]  # CRC-32, by chunk
    arrays: dict[str, Placed]


def write(arrays: Iterable[tuple[str, NDArray[Any]]], file: IO[bytes]) -> Manifest:
    placed = {}
    for name, array in arrays:
        items, divisor = _as_integers(array) if array.dtype == np.float64 and array.size else (array, 1)
        stored = np.ascontiguousarray(items, _stored_dtype(items))
        placed[name] = Placed(file.tell(), array.shape, array.dtype.str, stored.dtype.str, divisor)
        file.write(stored.reshape(-1).view(np.uint8).data)
    file.flush()
    return Manifest(FORMAT, CHUNK_BYTES, [zlib.crc32(chunk) for chunk in chunks(file)], placed)


def read(wanted: Mapping[str, Placed], file: IO[bytes]) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, placed in wanted.items():
        start, end = placed.span()
        file.seek(start)
        arrays[name] = placed.decode(file.read(end - start)).reshape(placed.shape)
    return arrays


def chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(CHUNK_BYTES):
        yield chunk


def read_manifest(packed: bytes) -> Manifest:
    try:
        fields = msgspec.json.decode(packed, type=dict[str, msgspec.Raw])
        if int(bytes(fields["format"])) > FORMAT:
            raise Refused("newer_format")
        return msgspec.json.decode(packed, type=Manifest)
    except (msgspec.DecodeError, KeyError, ValueError):
        raise Refused("policy_damaged") from None


def _as_integers(array: NDArray[np.float64]) -> tuple[NDArray[Any], int]:
    """Prices and counts have few decimals, and as integers they take half the space or less."""
    largest = max(-float(array.min()), float(array.max()))
    for divisor in (1, 100, 1_000, 10_000, 1_000_000):
        if not largest * divisor < 2**31 - 1:  # also for NaN
            break
        for items in (array.ravel()[:_TRIAL_ITEMS], array):
            scaled = items * divisor
            whole = np.rint(scaled, out=scaled).astype(np.int32)
            if (np.divide(scaled, divisor, out=scaled) != items).any():
                break
        else:
            return whole, divisor
    return array, 1


def _stored_dtype(array: NDArray[Any]) -> np.dtype[Any]:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"only numbers can be stored, not {array.dtype}")
    if array.dtype.kind == "i" and array.size:
        return np.min_scalar_type(min(int(array.min()), -1 - int(array.max()))).newbyteorder("<")
    return array.dtype.newbyteorder("<")
