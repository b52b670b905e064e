"""Group commits: whatever has queued for an allocator goes to Redis when its last commit returns."""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from service.allocators.catalogue import Allocator, Catalogue, trained
from service.black_boxes import black_box
from service.core.errors import AllotmentError, Unavailable
from service.core.request import Request, check_requests
from service.core.spec import Spec
from service.deciding.decide import Unsuited, decide
from service.deciding.decisions import Verdict
from service.deciding.proposals import Nonces
from storage.errors import Stale, StorageError

# Together these bound the time for which one script holds Redis, and one ranking the event loop.
GROUP_REQUESTS = 500
GROUP_BYTES = 512 * 1024
_BYTES_PER_ITEM = 8  # about the least JSON that an option or a use can take
# Large calls get more commits in flight, so that the worker ranks one while Redis runs another.
LANES = 3
_WORTH_A_LANE = 100


@dataclass(slots=True)
class _Call:
    requests: list[Request]
    size_bytes: int
    place: Callable[[int], str] | None
    explain: bool
    dry_run: bool
    nonces: range
    queued_at: float
    answer: asyncio.Future[list[Verdict]]
    verdicts: list[Verdict] = field(default_factory=list)

    @property
    def fits_one_commit(self) -> bool:
        return len(self.requests) <= GROUP_REQUESTS and self.size_bytes <= GROUP_BYTES

    def fail(self, error: BaseException) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


@dataclass(slots=True)
class _Queue:
    calls: deque[_Call] = field(default_factory=deque)
    lanes: int = 0


class Decider:
    def __init__(self, catalogue: Catalogue, most_queued: int) -> None:
        self._catalogue = catalogue
        self._most_queued, self._queued = most_queued, 0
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
    ) -> list[Verdict]:
        """A call's requests are decided in order. One that does not suit the spec refuses them all."""
        if self._queued and self._queued + len(requests) > self._most_queued:
            raise _overloaded()
        _give_ids(requests)
        answer: asyncio.Future[list[Verdict]] = asyncio.get_running_loop().create_future()
        nonces = self.nonces.take(len(requests))
        queue = self._queues.get(name) or self._queues.setdefault(name, _Queue())
        queue.calls.append(
            _Call(requests, size_bytes, place, explain, dry_run, nonces, time.monotonic(), answer)
        )
        self._queued += len(requests)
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
        group = _next_group(queue.calls)
        try:
            await self._serve(name, group)
        except Exception as error:
            if isinstance(error, StorageError):
                # Those behind would each wait out a timeout of their own.
                group += queue.calls
                queue.calls.clear()
            for call in group:
                call.fail(error)
        finally:
            self._queued -= sum(len(call.requests) for call in group)

    async def _serve(self, name: str, group: list[_Call]) -> None:
        """The first attempt trusts the cached copy and the calls. Only a fresh copy may refuse a call."""
        allocator = await self._catalogue.cached(name)
        first_sent_in = allocator.period
        oldest = time.monotonic() - 2 * self._catalogue.redis.timeout_seconds
        if group[0].queued_at < oldest and not black_box(allocator.spec.algorithm).SLOW:
            group = _not_overdue(group, oldest)
        if allocator.policy_id and all(call.requests and call.fits_one_commit for call in group):
            with suppress(Stale, Unsuited):
                return await self._commit(allocator, group, first_sent_in)

        async def commit_checked(allocator: Allocator) -> None:
            trained(allocator)
            await self._commit(allocator, _suited(group, allocator.spec), first_sent_in)

        return await self._catalogue.retrying(name, commit_checked)

    async def _commit(self, allocator: Allocator, group: list[_Call], first_sent_in: int) -> None:
        for part in _parts(group):
            requests: list[Request] = []
            nonces: list[int] = []
            explained: set[int] = set()
            for call, count in part:
                first = len(call.verdicts)
                if call.explain:
                    explained.update(range(len(requests), len(requests) + count))
                requests += call.requests[first : first + count]
                nonces += call.nonces[first : first + count]
            verdicts = await decide(
                self._catalogue,
                allocator,
                requests,
                nonces,
                first_sent_in=first_sent_in,
                explained=explained,
                dry_run=group[0].dry_run,
            )
            first = 0
            for call, count in part:
                call.verdicts += verdicts[first : first + count]
                first += count
        for call in group:
            if not call.answer.done():
                call.answer.set_result(call.verdicts)


def _not_overdue(group: list[_Call], oldest: float) -> list[_Call]:
    """Fails the calls that were queued before that time."""
    for call in group:
        if call.queued_at < oldest:
            call.fail(_overloaded())
    return [call for call in group if call.queued_at >= oldest]


def _suited(group: list[_Call], spec: Spec) -> list[_Call]:
    """Fails the calls that do not suit the spec."""
    suited = []
    for call in group:
        try:
            check_requests(call.requests, spec, call.place)
            suited.append(call)
        except AllotmentError as error:
            call.fail(error)
    return suited


def _next_group(queue: deque[_Call]) -> list[_Call]:
    """A dry run goes alone, and so does a call that is too large for one commit."""
    group = [queue.popleft()]
    requests, size_bytes = len(group[0].requests), group[0].size_bytes
    while queue and not group[0].dry_run and not queue[0].dry_run:
        requests += len(queue[0].requests)
        size_bytes += queue[0].size_bytes
        if requests > GROUP_REQUESTS or size_bytes > GROUP_BYTES:
            break
        group.append(queue.popleft())
    return group


def _parts(group: list[_Call]) -> Iterator[list[tuple[_Call, int]]]:
    """For each commit, its calls and how many more requests of each. Those decided already are skipped."""
    if all(call.fits_one_commit for call in group):
        if any(call.requests for call in group):
            yield [(call, len(call.requests)) for call in group]
        return
    (call,) = group
    while (first := len(call.verdicts)) < len(call.requests):
        count = size_bytes = 0
        for request in call.requests[first : first + GROUP_REQUESTS]:
            size_bytes += _BYTES_PER_ITEM * sum(1 + len(option.use) for option in request.options)
            count += 1
            if size_bytes > GROUP_BYTES // 2:
                break
        yield [(call, count)]


def _give_ids(requests: list[Request]) -> None:
    if nameless := [request for request in requests if request.id is None]:
        ids = os.urandom(16 * len(nameless)).hex()
        for start, request in zip(range(0, len(ids), 32), nameless, strict=True):
            request.id = ids[start : start + 32]


def _overloaded() -> Unavailable:
    return Unavailable("too many requests are waiting for Redis; try again", "overloaded")
