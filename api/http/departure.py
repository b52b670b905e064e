"""Noticing that a caller has left, so that work which nobody awaits can stop."""

import asyncio
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from starlette.requests import Request
from starlette.types import Receive

from service.core.errors import Abandoned

Result = TypeVar("Result")


@contextmanager
def departure(receive: Receive) -> Iterator[asyncio.Task[None]]:
    """A task that is done once the caller has left. The body must have been read."""

    async def wait() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass

    waiting = asyncio.create_task(wait())
    try:
        yield waiting
    finally:
        waiting.cancel()


async def unless_abandoned(request: Request, work: Coroutine[Any, Any, Result]) -> Result:
    working = asyncio.create_task(work)
    try:
        with departure(request.receive) as left:
            await asyncio.wait([working, left], return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise Abandoned
        return working.result()
    finally:
        working.cancel()
