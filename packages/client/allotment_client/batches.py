"""Where a run of requests is cut into batches."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

BATCH_SIZE = 500
BATCH_BYTES = 2**20  # nginx's default limit

Item = TypeVar("Item")


def fits_batch(gathered_bytes: int, request_bytes: int) -> bool:
    return gathered_bytes + request_bytes + len('{"requests":[]}') <= BATCH_BYTES


class Batcher(Generic[Item]):
    """Gathers requests until there are enough of them, or enough bytes. Gives the batches that are ready."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: list[Item] = []
        self._size_bytes = 0

    def add(self, item: Item, size_bytes: int) -> list[list[Item]]:
        ready = [] if fits_batch(self._size_bytes, size_bytes) else self.flush()
        self._items.append(item)
        self._size_bytes += size_bytes + len(",")
        return ready + self.flush() if len(self._items) >= self._size else ready

    def flush(self) -> list[list[Item]]:
        items, self._items, self._size_bytes = self._items, [], 0
        return [items] if items else []


def batches(sized: Iterable[tuple[Item, int]], size: int = BATCH_SIZE) -> Iterator[list[Item]]:
    """`sized` gives each item with the bytes that it will be sent as."""
    batcher = Batcher[Item](size)
    for item, size_bytes in sized:
        yield from batcher.add(item, size_bytes)
    yield from batcher.flush()
