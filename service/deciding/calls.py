"""A call that waits in a queue, and how calls are gathered or cut into commits."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from service.core.errors import Abandoned
from service.core.request import Request
from service.deciding.decide import Group
from service.deciding.decisions import Slot

# Together these bound the time for which one script holds Redis, and one ranking the event loop.
GROUP_REQUESTS = 500
GROUP_BYTES = 512 * 1024
_BYTES_PER_ITEM = 8  # about the least JSON that an option or a use can take


@dataclass(slots=True)
class Call:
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
Share = tuple[Call, int]


def next_calls(queue: deque[Call]) -> list[Call]:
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


def commits(calls: list[Call]) -> Iterator[list[Share]]:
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


def group_of(shares: list[Share], first_sent_in: int) -> Group:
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
