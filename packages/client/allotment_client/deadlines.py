"""One attempt within the time that is left. httpx's own timeouts start again with every read."""

import asyncio
import contextvars
import math
import queue
import threading

import httpx


def sent_within(http: httpx.Client, request: httpx.Request, seconds: float) -> httpx.Response:
    """In a thread, because nothing else can stop waiting for a name lookup or for a reply that drips."""
    if seconds == math.inf:
        return http.send(request)
    results = queue.SimpleQueue[httpx.Response | Exception]()

    def send() -> None:
        try:
            results.put(http.send(request))
        except Exception as error:
            results.put(error)

    threading.Thread(target=contextvars.copy_context().run, args=(send,), daemon=True).start()
    try:
        result = results.get(timeout=max(seconds, 0))
    except queue.Empty:
        raise _too_late(request) from None
    if isinstance(result, Exception):
        raise result
    return result


async def sent_within_async(
    http: httpx.AsyncClient, request: httpx.Request, seconds: float
) -> httpx.Response:
    if seconds == math.inf:
        return await http.send(request)
    try:
        async with asyncio.timeout(seconds):
            return await http.send(request)
    except TimeoutError:
        raise _too_late(request) from None


def _too_late(request: httpx.Request) -> httpx.TimeoutException:
    return httpx.TimeoutException("the deadline passed", request=request)
