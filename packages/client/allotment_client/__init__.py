"""A client for a running service. It needs only httpx and msgspec."""

import asyncio
import copy
import math
import re
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Generic, Self, TypeVar, get_args

import httpx

from .batches import BATCH_BYTES as BATCH_BYTES
from .batches import BATCH_SIZE, Batcher, batches
from .batches import fits_batch as fits_batch
from .bodies import MEDIA_TYPES, Fields, Upload, identified
from .calls import Answer, Call, Reply, Wait
from .deadlines import sent_within, sent_within_async
from .holding import HOLD_SECONDS, Hold, Holding, Refused
from .outages import OnOutage, is_outage, logger
from .proxies import direct_if_local
from .replies import ApiError, Decision
from .routes import Routes, batch_call

__all__ = ["ApiError", "AsyncClient", "Client", "Decision", "Hold", "Refused"]

DEFAULT_URL = "http://127.0.0.1:8000"
OUTAGE_DEADLINE_SECONDS = 2.0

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
        deadline_seconds: float | None = None,
        on_outage: OnOutage = "raise",
        **httpx_options: Any,
    ) -> None:
        """`key` is a bearer key. Other keywords, such as `verify` or `limits`, go to httpx.

        `deadline_seconds` bounds a call with all its retries. `on_outage` says what a request gets if the
        service cannot decide it: an ApiError, its best option, or none. The last two imply a deadline of 2 s.
        """
        if not re.match(r"https?://[^/]", url, re.IGNORECASE):
            raise ValueError(f"the URL must start with http:// or https://, as in {DEFAULT_URL}")
        # Checked here, because the error from httpx would quote the key.
        if key and not re.fullmatch(r"[!-~]+", key := key.strip()):
            raise ValueError("the key may hold only printable ASCII, and no spaces")
        self._retries, self._timeout_seconds, self._key = retries, timeout_seconds, key
        self._choose(deadline_seconds, on_outage)
        httpx_options = direct_if_local(url, httpx_options)
        self._http: Http = self._http_type(base_url=url, timeout=timeout_seconds, **httpx_options)
        if key:
            self._http.headers["authorization"] = f"Bearer {key}"

    def with_options(
        self, *, deadline_seconds: float | None = None, on_outage: OnOutage | None = None
    ) -> Self:
        """A client that differs in these. It shares this one's connections, so closing either closes both."""
        other = copy.copy(self)
        deadline_seconds = self._deadline_seconds if deadline_seconds is None else deadline_seconds
        other._choose(deadline_seconds, on_outage or self._on_outage)
        return other

    def _choose(self, deadline_seconds: float | None, on_outage: OnOutage) -> None:
        if on_outage not in get_args(OnOutage):
            raise ValueError("on_outage must be 'raise', 'allow' or 'refuse'")
        if deadline_seconds is not None and not deadline_seconds > 0:
            raise ValueError("deadline_seconds must be more than 0")
        self._deadline_seconds, self._on_outage = deadline_seconds, on_outage

    def _deadline(self, call: Call[Any]) -> float:
        """By `time.monotonic`."""
        usual_seconds = math.inf if self._on_outage == "raise" else OUTAGE_DEADLINE_SECONDS
        return math.inf if call.slow else time.monotonic() + (self._deadline_seconds or usual_seconds)

    def _request(self, call: Call[Any], content: Any, seconds_left: float) -> httpx.Request:
        headers = {"content-type": MEDIA_TYPES["json"], **call.headers}
        if call.key_header and self._key:
            headers[call.key_header] = self._key
        seconds = self._timeout_seconds
        if seconds_left < math.inf:
            seconds = max(min(seconds or math.inf, seconds_left), 0.001)
        return self._http.build_request(
            call.method,
            call.path,
            content=content,
            params={name: given for name, given in call.query.items() if given is not None},
            headers={name.encode(): text.encode() for name, text in headers.items()},
            timeout=httpx.Timeout(seconds, read=None if call.slow else seconds),
        )

    def _step(
        self, call: Call[Reply], answer: Answer, attempt: int, deadline: float
    ) -> Reply | Call[Reply] | Wait:
        """As `Call.conclude`, but with the caller's choice in an outage."""
        stand_in = None if self._on_outage == "raise" else call.in_outage
        failed: ApiError | list[Any]
        try:
            step = call.conclude(answer, attempt, self._retries, deadline - time.monotonic())
        except ApiError as error:
            if not (stand_in and is_outage(error)):
                raise
            failed = cause = error
        else:
            if not (stand_in and isinstance(step, list) and any(map(is_outage, step))):
                return step
            failed, cause = step, next(filter(is_outage, step))
        reply = stand_in(failed, self._on_outage == "allow")
        logger.warning("%s was answered by on_outage=%r: %s", call.path, self._on_outage, cause)
        return reply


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

    @contextmanager
    def hold(
        self, name: str, request: Fields, *, hold_seconds: float = HOLD_SECONDS, detail: bool = False
    ) -> Iterator[Hold]:
        """Decide and hold, or raise Refused. Settles as the block ends, or releases if it raises."""
        holding = Holding(name, request, hold_seconds, self._on_outage != "raise")
        held = holding.begin(self.decide(name, holding.request, detail=detail))
        try:
            yield held
        except BaseException:
            self._end(holding, has_failed=True)
            raise
        self._end(holding, has_failed=False)

    def _end(self, holding: Holding, has_failed: bool) -> None:
        if call := holding.ending(has_failed):
            try:
                holding.ended(self._send(call))
            except ApiError as error:
                holding.could_not_end(error, has_failed)

    def _send(self, call: Call[Reply]) -> Reply:
        attempt, deadline = 0, self._deadline(call)
        while isinstance(step := self._step(call, self._attempt(call, deadline), attempt, deadline), Wait):
            time.sleep(step.seconds)
            attempt += 1
        return self._send(step) if isinstance(step, Call) else step

    def _attempt(self, call: Call[Any], deadline: float) -> Answer:
        seconds_left = deadline - time.monotonic()
        try:
            return sent_within(self._http, self._request(call, call.body, seconds_left), seconds_left)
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

    @asynccontextmanager
    async def hold(
        self, name: str, request: Fields, *, hold_seconds: float = HOLD_SECONDS, detail: bool = False
    ) -> AsyncIterator[Hold]:
        """Decide and hold, or raise Refused. Settles as the block ends, or releases if it raises."""
        holding = Holding(name, request, hold_seconds, self._on_outage != "raise")
        held = holding.begin(await self.decide(name, holding.request, detail=detail))
        # Shielded, so that a task that is cancelled still ends its hold.
        try:
            yield held
        except BaseException:
            await asyncio.shield(self._end(holding, has_failed=True))
            raise
        await asyncio.shield(self._end(holding, has_failed=False))

    async def _end(self, holding: Holding, has_failed: bool) -> None:
        if call := holding.ending(has_failed):
            try:
                holding.ended(await self._send(call))
            except ApiError as error:
                holding.could_not_end(error, has_failed)

    async def _send(self, call: Call[Reply]) -> Reply:
        attempt, deadline = 0, self._deadline(call)
        while isinstance(
            step := self._step(call, await self._attempt(call, deadline), attempt, deadline), Wait
        ):
            await asyncio.sleep(step.seconds)
            attempt += 1
        return await self._send(step) if isinstance(step, Call) else step

    async def _attempt(self, call: Call[Any], deadline: float) -> Answer:
        content = _one_by_one(call.body) if isinstance(call.body, Upload) else call.body
        seconds_left = deadline - time.monotonic()
        try:
            return await sent_within_async(
                self._http, self._request(call, content, seconds_left), seconds_left
            )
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
