"""A call that waits in a queue, and how calls are gathered or cut into scripts."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from service.core.errors import Abandoned

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Together these bound the time for which one script holds Redis, and one ranking the event loop.
GROUP_REQUESTS = 500
GROUP_BYTES = 512 * 1024
_BYTES_PER_PART = 8  # about the least JSON that an option or a use can take


class Flags(NamedTuple):
    explain: bool = False
    dry_run: bool = False
    detail: bool = False


NO_FLAGS = Flags()


@dataclass(slots=True)
class Call(Generic[Item, Answer]):
    items: list[Item]  # requests, settlements or releases
    size_bytes: int
    place: Callable[[int], str] | None
    flags: Flags
    has_left: Callable[[], bool]
    nonces: range
    queued_at: float
    key_name: str
    answer: asyncio.Future[list[Answer]]
    slots: list[Answer] = field(default_factory=list)

    @property
    def fits_one_script(self) -> bool:
        return len(self.items) <= GROUP_REQUESTS and self.size_bytes <= GROUP_BYTES

    def is_open(self) -> bool:
        """Whether it has unanswered items that someone still waits for."""
        if self.has_left():
            self.fail(Abandoned())
        return len(self.slots) < len(self.items) and not self.answer.done()

    def fail(self, error: BaseException) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


# A call, and how many of its next items go into one script.
Share = tuple[Call[Item, Answer], int]


def next_calls(queue: deque[Call[Any, Any]]) -> list[Call[Any, Any]]:
    """Those that fit one script. A dry run goes alone, and so does a call that needs several scripts."""
    calls = [queue.popleft()]
    items = len(calls[0].items)
    size_bytes = calls[0].size_bytes
    while queue and not calls[0].flags.dry_run and not queue[0].flags.dry_run:
        items += len(queue[0].items)
        size_bytes += queue[0].size_bytes
        if items > GROUP_REQUESTS or size_bytes > GROUP_BYTES:
            break
        calls.append(queue.popleft())
    return calls


def scripts(
    calls: list[Call[Item, Answer]], parts_of: Callable[[Item], int]
) -> Iterator[list[Share[Item, Answer]]]:
    """Each script's shares, for as long as any call is open. `parts_of` counts an item's options and uses."""
    is_large = len(calls) == 1 and not calls[0].fits_one_script
    while calls := [call for call in calls if call.is_open()]:
        if not is_large:
            yield [(call, len(call.items) - len(call.slots)) for call in calls]
            continue
        (call,) = calls
        count = size_bytes = 0
        for item in call.items[len(call.slots) : len(call.slots) + GROUP_REQUESTS]:
            size_bytes += _BYTES_PER_PART * parts_of(item)
            count += 1
            if size_bytes > GROUP_BYTES // 2:
                break
        yield [(call, count)]


def gathered(shares: list[Share[Item, Answer]]) -> tuple[list[Item], list[int]]:
    """Their items, and a nonce for each."""
    items: list[Item] = []
    nonces: list[int] = []
    for call, count in shares:
        first = len(call.slots)
        items += call.items[first : first + count]
        nonces += call.nonces[first : first + count]
    return items, nonces


def hand_out(shares: list[Share[Item, Answer]], slots: list[Answer]) -> None:
    """There may be slots for only the first of the items. A call that has all of its own is answered."""
    first = 0
    for call, count in shares:
        call.slots += slots[first : first + count]
        first += count
        if len(call.slots) == len(call.items) and not call.answer.done():
            call.answer.set_result(call.slots)
