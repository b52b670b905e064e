"""A client for a running service. It needs only httpx and msgspec."""

import asyncio
import re
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

import httpx

from allotment.client.bodies import MEDIA_TYPES, Fields, Upload, identified
from allotment.client.calls import Answer, Call, Reply, Wait
from allotment.client.replies import ApiError, Decision
from allotment.client.routes import Routes, Slots, batch_call

__all__ = ["ApiError", "AsyncClient", "Client", "Decision"]

DEFAULT_URL = "http://127.0.0.1:8000"
BATCH_SIZE = 500
BATCH_BYTES = 2**20  # nginx's default limit

Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _Base(Routes, Generic[Http]):
    _http_type: type[Http]

    def __init__(
        self,
        url: str = DEFAULT_URL,
        key: str | None = None,
        *,
        timeout_seconds: float = 30.0,
        retries: int = 4,
        **httpx_options: Any,
    ) -> None:
        """`key` is a bearer key. Other keywords, such as `verify` or `limits`, go to httpx."""
        if not re.match(r"https?://[^/]", url, re.IGNORECASE):
            raise ValueError(f"the URL must start with http:// or https://, as in {DEFAULT_URL}")
        # Checked here, because the error from httpx would quote the key.
        if key and not re.fullmatch(r"[!-~]+", key := key.strip()):
            raise ValueError("the key may hold only printable ASCII, and no spaces")
        self._retries, self._timeout_seconds = retries, timeout_seconds
        self._http: Http = self._http_type(base_url=url, timeout=timeout_seconds, **httpx_options)
        if key:
            self._http.headers["authorization"] = f"Bearer {key}"

    def _request(self, call: Call[Any], content: Any) -> httpx.Request:
        return self._http.build_request(
            call.method,
            call.path,
            content=content,
            params={name: given for name, given in call.query.items() if given is not None},
            headers={"content-type": MEDIA_TYPES["json"], **call.headers},
            timeout=httpx.Timeout(self._timeout_seconds, read=None if call.slow else self._timeout_seconds),
        )


def fits_batch(gathered_bytes: int, request_bytes: int) -> bool:
    return gathered_bytes + request_bytes + len('{"requests":[]}') <= BATCH_BYTES


class _Batcher:
    """Gathers requests until there are enough of them, or enough bytes."""

    def __init__(self, name: str, size: int, explain: bool, dry_run: bool) -> None:
        self._name, self._size, self._flags = name, size, (explain, dry_run)
        self._sent: list[tuple[str, bytes]] = []
        self._size_bytes = 0

    def add(self, request: Fields) -> list[Call[Slots]]:
        id, body = identified(request)
        calls = [] if fits_batch(self._size_bytes, len(body)) else self.flush()
        self._sent.append((id, body))
        self._size_bytes += len(body) + len(",")
        return calls + self.flush() if len(self._sent) >= self._size else calls

    def flush(self) -> list[Call[Slots]]:
        sent, self._sent, self._size_bytes = self._sent, [], 0
        return [batch_call(self._name, sent, *self._flags)] if sent else []


class Client(_Base[httpx.Client]):
    """Keeps its connections open, and may be shared between threads."""

    _http_type = httpx.Client

    def decide_many(
        self,
        name: str,
        requests: Iterable[Fields],
        *,
        batch_size: int = BATCH_SIZE,
        explain: bool = False,
        dry_run: bool = False,
    ) -> Iterator[Decision | ApiError]:
        """`decide_batch` for any number of requests. Each batch is sent when the iteration reaches it."""
        batcher = _Batcher(name, batch_size, explain, dry_run)
        for request in requests:
            for call in batcher.add(request):
                yield from self._send(call)
        for call in batcher.flush():
            yield from self._send(call)

    def _send(self, call: Call[Reply]) -> Reply:
        attempt = 0
        while isinstance(step := call.conclude(self._attempt(call), attempt, self._retries), Wait):
            time.sleep(step.seconds)
            attempt += 1
        return self._send(step) if isinstance(step, Call) else step

    def _attempt(self, call: Call[Any]) -> Answer:
        try:
            return self._http.send(self._request(call, call.body))
        except httpx.RequestError as error:
            return error

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class AsyncClient(_Base[httpx.AsyncClient]):
    """`Client` for asyncio: the same methods, awaited."""

    _http_type = httpx.AsyncClient

    async def decide_many(
        self,
        name: str,
        requests: Iterable[Fields] | AsyncIterable[Fields],
        *,
        batch_size: int = BATCH_SIZE,
        explain: bool = False,
        dry_run: bool = False,
    ) -> AsyncIterator[Decision | ApiError]:
        """`decide_batch` for any number of requests. Each batch is sent when the iteration reaches it."""
        batcher = _Batcher(name, batch_size, explain, dry_run)
        async for request in requests if isinstance(requests, AsyncIterable) else _one_by_one(requests):
            for call in batcher.add(request):
                for slot in await self._send(call):
                    yield slot
        for call in batcher.flush():
            for slot in await self._send(call):
                yield slot

    async def _send(self, call: Call[Reply]) -> Reply:
        attempt = 0
        while isinstance(step := call.conclude(await self._attempt(call), attempt, self._retries), Wait):
            await asyncio.sleep(step.seconds)
            attempt += 1
        return await self._send(step) if isinstance(step, Call) else step

    async def _attempt(self, call: Call[Any]) -> Answer:
        content = _one_by_one(call.body) if isinstance(call.body, Upload) else call.body
        try:
            return await self._http.send(self._request(call, content))
        except httpx.RequestError as error:
            return error

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()


async def _one_by_one(items: Iterable[Any]) -> AsyncIterator[Any]:
    for item in items:
        yield item
