"""Sharing a worker among allocators, so that a busy one cannot starve the others."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class Shares:
    """Room in a queue. Any allocator may fill it, and one that holds under an even share is still let in."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._total = 0
        self._held: dict[str, int] = {}

    def has_room(self, name: str, amount: int) -> bool:
        if name not in self._held or self._total + amount <= self._most:
            return True
        return self._held[name] + amount <= self._most // len(self._held)

    def add(self, name: str, amount: int) -> None:
        self._total += amount
        if held := self._held.pop(name, 0) + amount:
            self._held[name] = held


class Turns:
    """A few places, given to the waiting allocators in rotation.

    One that holds a place gets another only if half of all places stay free for the others.
    """

    def __init__(self, places: int) -> None:
        self._places = places
        self._held = Counter[str]()
        self._waiting: dict[str, deque[asyncio.Event]] = {}

    @asynccontextmanager
    async def take(self, name: str) -> AsyncIterator[None]:
        granted = asyncio.Event()
        self._waiting.setdefault(name, deque()).append(granted)
        self._grant()
        try:
            await granted.wait()
            yield
        finally:
            if granted.is_set():
                self._held -= {name: 1}
            else:
                self._waiting[name].remove(granted)
            self._grant()

    def _grant(self) -> None:
        for name in list(self._waiting):
            waiting = self._waiting[name]
            if waiting and self._may_have_another(name):
                self._held[name] += 1
                waiting.popleft().set()
                self._waiting[name] = self._waiting.pop(name)  # to the back of the rotation
            if not waiting:
                del self._waiting[name]

    def _may_have_another(self, name: str) -> bool:
        free = self._places - self._held.total()
        return free > (self._places // 2 if self._held[name] else 0)
