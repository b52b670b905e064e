"""Keep long computations off the event loop, without paying for a thread on short ones."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# Per-resource work on this many takes a few milliseconds.
MANY_RESOURCES = 2_000


async def in_thread_if(is_long: bool, work: Callable[[], Result]) -> Result:
    return await asyncio.to_thread(work) if is_long else work()
