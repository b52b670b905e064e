"""Each allocator's queue of calls. Whatever has queued goes to Redis as one script when the last returns.

A *lane* is one such chain of scripts. Large calls open a few more, and a crowd of small ones a second, so
that the worker can prepare one group while Redis runs another.
"""

import asyncio
import secrets
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic

from service.allocators.catalogue import Catalogue
from service.core.caller import KEY_NAME
from service.core.errors import Unavailable
from service.core.fairness import Shares
from service.deciding.calls import NO_FLAGS, Answer, Call, Flags, Item, next_calls
from storage.errors import StorageError

LANES = 3
_ITEMS_WORTH_A_LANE = 100
_CALLS_WORTH_A_LANE = 28  # for fewer, a script's fixed cost would be most of its work


class Nonces:
    """Numbers that no other call, here or on another worker, will use."""

    def __init__(self) -> None:
        self._next = secrets.randbits(63)

    def take(self, count: int = 1) -> range:
        self._next += count
        return range(self._next - count, self._next)


@dataclass(slots=True)
class _Queue:
    calls: deque[Call[Any, Any]] = field(default_factory=deque)
    lanes: int = 0


class Queues(ABC, Generic[Item, Answer]):
    def __init__(self, catalogue: Catalogue, most_queued: int) -> None:
        self._catalogue = catalogue
        self._queued = Shares(most_queued)
        self._queues: dict[str, _Queue] = {}
        self._lanes: set[asyncio.Task[None]] = set()
        self.nonces = Nonces()

    @abstractmethod
    async def _serve(self, name: str, calls: list[Call[Item, Answer]]) -> None:
        """Answer or fail each call."""

    def _most_lanes(self, name: str) -> int:
        return LANES

    def submit(
        self,
        name: str,
        items: list[Item],
        size_bytes: int,
        place: Callable[[int], str] | None = None,
        flags: Flags = NO_FLAGS,
        has_left: Callable[[], bool] = lambda: False,
    ) -> asyncio.Future[list[Answer]]:
        """There must be an item. Work begins in the event loop's next turn, with all that came by then."""
        if not self._queued.has_room(name, len(items)):
            raise overloaded()
        answer: asyncio.Future[list[Answer]] = asyncio.Future()
        nonces = self.nonces.take(len(items))
        queue = self._queues.get(name) or self._queues.setdefault(name, _Queue())
        queue.calls.append(
            Call(items, size_bytes, place, flags, has_left, nonces, time.monotonic(), KEY_NAME.get(), answer)
        )
        self._queued.add(name, len(items))
        lanes = 1 if len(queue.calls) < _CALLS_WORTH_A_LANE else 2
        if queue.lanes < (lanes if len(items) < _ITEMS_WORTH_A_LANE else self._most_lanes(name)):
            queue.lanes += 1
            lane = asyncio.create_task(self._drain(name, queue))
            self._lanes.add(lane)
            lane.add_done_callback(self._lanes.discard)
        return answer

    async def _drain(self, name: str, queue: _Queue) -> None:
        try:
            while queue.calls:
                await self._serve_next(name, queue)
        finally:
            queue.lanes -= 1
            if not queue.lanes:
                del self._queues[name]

    async def _serve_next(self, name: str, queue: _Queue) -> None:
        calls = next_calls(queue.calls)
        try:
            await self._serve(name, calls)
        except Exception as error:
            if isinstance(error, StorageError):
                # The calls behind fail too, or each would wait out a timeout of its own.
                calls += queue.calls
                queue.calls.clear()
            for call in calls:
                call.fail(error)
        finally:
            self._queued.add(name, -sum(len(call.items) for call in calls))

    def _not_overdue(self, calls: list[Call[Item, Answer]]) -> list[Call[Item, Answer]]:
        """Fails the calls that have waited for twice Redis's timeout."""
        oldest = time.monotonic() - 2 * self._catalogue.redis.timeout_seconds
        if calls[0].queued_at >= oldest:
            return calls
        for call in calls:
            if call.queued_at < oldest:
                call.fail(overloaded())
        return [call for call in calls if call.queued_at >= oldest]


def overloaded() -> Unavailable:
    return Unavailable("too many requests are waiting for Redis; try again", "overloaded")
