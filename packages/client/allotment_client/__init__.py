"""A client for a running service. It needs only httpx and msgspec."""

import asyncio
import re
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

import httpx

from .batches import BATCH_BYTES as BATCH_BYTES
from .batches import BATCH_SIZE, Batcher, batches
from .batches import fits_batch as fits_batch
from .bodies import MEDIA_TYPES, Fields, Upload, identified
from .calls import Answer, Call, Reply, Wait
from .proxies import direct_if_local
from .replies import ApiError, Decision
from .routes import Routes, batch_call

__all__ = ["ApiError", "AsyncClient", "Client", "Decision"]

DEFAULT_URL = "http://127.0.0.1:8000"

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
        httpx_options = direct_if_local(url, httpx_options)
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
        detail: bool = False,
    ) -> Iterator[Decision | ApiError]:
        """`decide_batch` for any number of requests. Each batch is sent when the iteration reaches it."""
        for sent in batches(map(_sized, requests), batch_size):
            yield from self._send(batch_call(name, sent, explain, dry_run, detail))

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
        detail: bool = False,
    ) -> AsyncIterator[Decision | ApiError]:
        """`decide_batch` for any number of requests. Each batch is sent when the iteration reaches it."""
        batcher = Batcher[tuple[str, bytes]](batch_size)
        async for request in requests if isinstance(requests, AsyncIterable) else _one_by_one(requests):
            for sent in batcher.add(*_sized(request)):
                for slot in await self._send(batch_call(name, sent, explain, dry_run, detail)):
                    yield slot
        for sent in batcher.flush():
            for slot in await self._send(batch_call(name, sent, explain, dry_run, detail)):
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


def _sized(request: Fields) -> tuple[tuple[str, bytes], int]:
    id, body = identified(request)
    return (id, body), len(body)


async def _one_by_one(items: Iterable[Any]) -> AsyncIterator[Any]:
    for item in items:
        yield item
