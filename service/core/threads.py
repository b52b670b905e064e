"""Keep long computations off the event loop, without paying for a thread on short ones."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

# Per-resource work on this many takes a few milliseconds.
MANY_RESOURCES = 2_000

_SLOW_THREAD = ThreadPoolExecutor(1, "slow")


async def in_thread_if(is_long: bool, work: Callable[[], Result]) -> Result:
    return await asyncio.to_thread(work) if is_long else work()


async def in_slow_thread(work: Callable[[], Result]) -> Result:
    """For work that solves LPs. However much of it waits, it holds one thread and leaves the rest free."""
    return await asyncio.get_running_loop().run_in_executor(_SLOW_THREAD, work)
