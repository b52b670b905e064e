"""Each allocator's queue of calls. Whatever has queued goes to Redis as one commit when the last returns.

A *lane* is one such chain of commits. Large calls open a few more, so that the worker can rank one group
while Redis commits another.
"""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from service.allocators.catalogue import Allocator, Catalogue, check_can_decide
from service.allocators.refusals import EXPECTED
from service.black_boxes import black_box
from service.core.errors import Abandoned, AllotmentError, Unavailable
from service.core.fairness import Shares
from service.core.request import Request, check_requests, repeats_an_option_id
from service.core.spec import Spec
from service.deciding.decide import Group, UnknownResource, decide
from service.deciding.decisions import Slot
from service.deciding.keeping import Keeping
from service.deciding.proposals import Nonces
from storage.errors import Stale, StorageError

# Together these bound the time for which one script holds Redis, and one ranking the event loop.
GROUP_REQUESTS = 500
GROUP_BYTES = 512 * 1024
_BYTES_PER_ITEM = 8  # about the least JSON that an option or a use can take
LANES = 3
_WORTH_A_LANE = 100


@dataclass(slots=True)
class _Call:
    requests: list[Request]
    size_bytes: int
    place: Callable[[int], str] | None
    explain: bool
    dry_run: bool
    has_left: Callable[[], bool]
    nonces: range
    queued_at: float
    answer: asyncio.Future[list[Slot]]
    slots: list[Slot] = field(default_factory=list)

    @property
    def fits_one_commit(self) -> bool:
        return len(self.requests) <= GROUP_REQUESTS and self.size_bytes <= GROUP_BYTES

    def is_open(self) -> bool:
        """Whether it has undecided requests that someone still waits for."""
        if self.has_left():
            self.fail(Abandoned())
        return len(self.slots) < len(self.requests) and not self.answer.done()

    def fail(self, error: BaseException) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


# A call, and how many of its next requests go into one commit.
_Share = tuple[_Call, int]


@dataclass(slots=True)
class _Queue:
    calls: deque[_Call] = field(default_factory=deque)
    lanes: int = 0


class Decider:
    def __init__(self, catalogue: Catalogue, most_queued: int, keeping: Keeping) -> None:
        self._keeping = keeping
        self._catalogue = catalogue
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
            _Call(requests, size_bytes, place, explain, dry_run, has_left, nonces, time.monotonic(), answer)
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
        calls = _next_calls(queue.calls)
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

    async def _serve(self, name: str, calls: list[_Call]) -> None:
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

    async def _commit(self, allocator: Allocator, calls: list[_Call], first_sent_in: int) -> None:
        for shares in _commits(calls):
            try:
                slots = await decide(
                    self._catalogue, allocator, _group_of(shares, first_sent_in), self._keeping
                )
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
        self, allocator: Allocator, calls: list[_Call], first_sent_in: int, error: Exception
    ) -> None:
        """After a fault of ours, so that it fails only the call that provokes it."""
        if len(calls) == 1:
            calls[0].fail(error)
            return
        for call in calls:
            await self._commit(allocator, [call], first_sent_in)


def _can_go_unchecked(call: _Call) -> bool:
    """Ranking finds an unknown resource anyway, and a call of one commit has charged nothing by then."""
    return bool(call.requests) and call.fits_one_commit and not repeats_an_option_id(call.requests)


def _not_overdue(calls: list[_Call], oldest: float) -> list[_Call]:
    """Fails the calls that were queued before that time."""
    for call in calls:
        if call.queued_at < oldest:
            call.fail(_overloaded())
    return [call for call in calls if call.queued_at >= oldest]


def _suited(calls: list[_Call], spec: Spec) -> list[_Call]:
    """Fails the calls that do not suit the spec."""
    suited = []
    for call in calls:
        try:
            check_requests(call.requests, spec, call.place)
            suited.append(call)
        except AllotmentError as error:
            call.fail(error)
    return suited


def _next_calls(queue: deque[_Call]) -> list[_Call]:
    """Those that fit one commit. A dry run goes alone, and so does a call that needs several commits."""
    calls = [queue.popleft()]
    requests = len(calls[0].requests)
    size_bytes = calls[0].size_bytes
    while queue and not calls[0].dry_run and not queue[0].dry_run:
        requests += len(queue[0].requests)
        size_bytes += queue[0].size_bytes
        if requests > GROUP_REQUESTS or size_bytes > GROUP_BYTES:
            break
        calls.append(queue.popleft())
    return calls


def _commits(calls: list[_Call]) -> Iterator[list[_Share]]:
    """Each commit's shares. The requests that an earlier attempt has decided are skipped."""
    if all(call.fits_one_commit for call in calls):
        if shares := [(call, len(call.requests)) for call in calls if call.is_open()]:
            yield shares
        return
    (call,) = calls
    while call.is_open():
        count = size_bytes = 0
        for request in call.requests[len(call.slots) : len(call.slots) + GROUP_REQUESTS]:
            size_bytes += _BYTES_PER_ITEM * sum(1 + len(option.use) for option in request.options)
            count += 1
            if size_bytes > GROUP_BYTES // 2:
                break
        yield [(call, count)]


def _group_of(shares: list[_Share], first_sent_in: int) -> Group:
    requests: list[Request] = []
    nonces: list[int] = []
    explained: set[int] = set()
    for call, count in shares:
        first = len(call.slots)
        if call.explain:
            explained.update(range(len(requests), len(requests) + count))
        requests += call.requests[first : first + count]
        nonces += call.nonces[first : first + count]

    def is_abandoned() -> bool:
        return all(call.has_left() for call, _ in shares)

    return Group(requests, nonces, explained, call.dry_run, first_sent_in, is_abandoned)


def _give_ids(requests: list[Request]) -> None:
    if nameless := [request for request in requests if request.id is None]:
        ids = os.urandom(16 * len(nameless)).hex()
        for start, request in zip(range(0, len(ids), 32), nameless, strict=True):
            request.id = ids[start : start + 32]


def _overloaded() -> Unavailable:
    return Unavailable("too many requests are waiting for Redis; try again", "overloaded")
