"""Each allocator's queue of calls. Whatever has queued goes to Redis as one commit when the last returns.

A *lane* is one such chain of commits. Large calls open a few more, so that the worker can rank one group
while Redis commits another.
"""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from service.allocators.catalogue import Allocator, Catalogue, check_can_decide
from service.allocators.refusals import EXPECTED
from service.black_boxes import black_box
from service.core.errors import AllotmentError, Unavailable
from service.core.fairness import Shares
from service.core.request import Request, check_requests, repeats_an_option_id
from service.core.spec import Spec
from service.deciding.calls import Call, commits, group_of, next_calls
from service.deciding.decide import UnknownResource, decide
from service.deciding.decisions import Slot
from service.deciding.keeping import Keeping
from service.deciding.proposals import Nonces
from storage.errors import Stale, StorageError

LANES = 3
_WORTH_A_LANE = 100


@dataclass(slots=True)
class _Queue:
    calls: deque[Call] = field(default_factory=deque)
    lanes: int = 0


class Decider:
    def __init__(self, catalogue: Catalogue, most_queued: int, keeping: Keeping) -> None:
        self._catalogue = catalogue
        self._keeping = keeping
        self._queued = Shares(most_queued)
        self._queues: dict[str, _Queue] = {}
        self._lanes: set[asyncio.Task[None]] = set()
        self.nonces = Nonces()

    async def decide(
        self,
        name: str,
        requests: list[Request],
        size_bytes: int,
        *,
        place: Callable[[int], str] | None = None,
        explain: bool = False,
        dry_run: bool = False,
        has_left: Callable[[], bool] = lambda: False,
    ) -> list[Slot]:
        """A call's requests are decided in order. One that does not suit the spec refuses them all.

        Once the caller `has_left`, no further commit is begun for it.
        """
        if not self._queued.has_room(name, len(requests)):
            raise _overloaded()
        _give_ids(requests)
        answer: asyncio.Future[list[Slot]] = asyncio.get_running_loop().create_future()
        nonces = self.nonces.take(len(requests))
        queue = self._queues.get(name) or self._queues.setdefault(name, _Queue())
        queue.calls.append(
            Call(requests, size_bytes, place, explain, dry_run, has_left, nonces, time.monotonic(), answer)
        )
        self._queued.add(name, len(requests))
        if not queue.lanes:
            # With nothing ahead of it the call serves itself, which saves two turns of the event loop.
            queue.lanes = 1
            try:
                await self._serve_next(name, queue)
            finally:
                self._hand_on(name, queue)
        elif queue.lanes < LANES and len(requests) >= _WORTH_A_LANE:
            queue.lanes += 1
            self._hand_on(name, queue)
        return await answer

    def _hand_on(self, name: str, queue: _Queue) -> None:
        """Give a lane to a task if calls are waiting, and otherwise close it."""
        if queue.calls:
            lane = asyncio.create_task(self._drain(name, queue))
            self._lanes.add(lane)
            lane.add_done_callback(self._lanes.discard)
        else:
            queue.lanes -= 1
            if not queue.lanes:
                del self._queues[name]

    async def _drain(self, name: str, queue: _Queue) -> None:
        while queue.calls:
            await self._serve_next(name, queue)
        self._hand_on(name, queue)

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
            self._queued.add(name, -sum(len(call.requests) for call in calls))

    async def _serve(self, name: str, calls: list[Call]) -> None:
        """The first attempt trusts the cached copy of the allocator. Only a fresh copy may refuse a call."""
        allocator = await self._catalogue.cached(name)
        first_sent_in = allocator.period
        oldest = time.monotonic() - 2 * self._catalogue.redis.timeout_seconds
        if calls[0].queued_at < oldest and not black_box(allocator.spec.algorithm).SLOW:
            calls = _not_overdue(calls, oldest)
        if allocator.can_decide and all(map(_can_go_unchecked, calls)):
            with suppress(Stale, UnknownResource):
                return await self._commit(allocator, calls, first_sent_in)

        async def commit_checked(allocator: Allocator) -> None:
            check_can_decide(allocator)
            await self._commit(allocator, _suited(calls, allocator.spec), first_sent_in)

        return await self._catalogue.retrying(name, commit_checked)

    async def _commit(self, allocator: Allocator, calls: list[Call], first_sent_in: int) -> None:
        for shares in commits(calls):
            group = group_of(shares, first_sent_in)
            try:
                slots = await decide(self._catalogue, allocator, group, self._keeping)
            except (*EXPECTED, UnknownResource):
                raise
            except Exception as error:
                await self._commit_apart(allocator, [call for call, _ in shares], first_sent_in, error)
                continue
            first = 0
            for call, count in shares:
                call.slots += slots[first : first + count]
                first += count
        for call in calls:
            if not call.answer.done():
                call.answer.set_result(call.slots)

    async def _commit_apart(
        self, allocator: Allocator, calls: list[Call], first_sent_in: int, error: Exception
    ) -> None:
        """After a fault of ours, so that it fails only the call that provokes it."""
        if len(calls) == 1:
            calls[0].fail(error)
            return
        for call in calls:
            await self._commit(allocator, [call], first_sent_in)


def _can_go_unchecked(call: Call) -> bool:
    """Ranking finds an unknown resource anyway, and a call of one commit has charged nothing by then."""
    return bool(call.requests) and call.fits_one_commit and not repeats_an_option_id(call.requests)


def _not_overdue(calls: list[Call], oldest: float) -> list[Call]:
    """Fails the calls that were queued before that time."""
    for call in calls:
        if call.queued_at < oldest:
            call.fail(_overloaded())
    return [call for call in calls if call.queued_at >= oldest]


def _suited(calls: list[Call], spec: Spec) -> list[Call]:
    """Fails the calls that do not suit the spec."""
    suited = []
    for call in calls:
        try:
            check_requests(call.requests, spec, call.place)
            suited.append(call)
        except AllotmentError as error:
            call.fail(error)
    return suited


def _give_ids(requests: list[Request]) -> None:
    if nameless := [request for request in requests if request.id is None]:
        ids = os.urandom(16 * len(nameless)).hex()
        for start, request in zip(range(0, len(ids), 32), nameless, strict=True):
            request.id = ids[start : start + 32]


def _overloaded() -> Unavailable:
    return Unavailable("too many requests are waiting for Redis; try again", "overloaded")
