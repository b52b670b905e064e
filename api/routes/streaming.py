"""The decision stream: NDJSON in, NDJSON out, each line answered without waiting for the next."""

import asyncio
import codecs
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import msgspec
from starlette.requests import ClientDisconnect
from starlette.requests import Request as Call
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from api.http import problems
from api.http.wire import LONG_BODY_BYTES, inflated
from api.services import Services
from service.allocators.refusals import EXPECTED, public
from service.core.errors import AllotmentError, Invalid, TooLarge
from service.core.request import Request, check_requests
from service.core.spec import Spec
from service.core.threads import in_thread_if
from service.deciding.calls import GROUP_REQUESTS, Flags
from service.deciding.decisions import Decision, Slot
from service.jobs.scratch import mend_temporary_folder

MEDIA_TYPE = "application/x-ndjson"
_BACKLOG_IN_MEMORY_BYTES = 2**20
_SEND_BYTES = 256 * 1024
_HEADERS = [(b"content-type", MEDIA_TYPE.encode())]

_encode_lines = msgspec.json.Encoder(decimal_format="number").encode_lines


@dataclass
class _Lines:
    """Some lines of input, by line number."""

    size_bytes: int = 0
    requests: dict[int, Request] = field(default_factory=dict)
    errors: dict[int, AllotmentError] = field(default_factory=dict)

    def set_aside_unsuited(self, spec: Spec) -> None:
        for number, request in self.requests.items():
            try:
                check_requests([request], spec, None)
            except AllotmentError as error:
                self.errors[number] = error
        self.requests = {number: each for number, each in self.requests.items() if number not in self.errors}


class DecisionStream(Response):
    """Reads, decides and writes at once.

    Many clients send their whole body before they read a byte. So the answers wait in a backlog that spills
    to disk, and a client that is not reading never stops the input.
    """

    def __init__(self, services: Services, name: str, call: Call, flags: Flags) -> None:
        super().__init__()
        self._services, self._name, self._call, self._flags = services, name, call, flags
        self._parsed: asyncio.Queue[_Lines | None] = asyncio.Queue(maxsize=1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with SpooledTemporaryFile(_BACKLOG_IN_MEMORY_BYTES) as file:
            backlog = _Backlog(file, self._services.limits.training_bytes)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._read()).add_done_callback(lambda _: backlog.must_drain.set())
                tasks.create_task(self._decide(backlog))
                # The reader goes first, since only asking for the body answers `Expect: 100-continue`.
                await (backlog.must_drain.wait() if _sends_all_first(self._call) else asyncio.sleep(0))
                await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
                while chunk := await backlog.take():
                    await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body", "body": b""})

    async def _read(self) -> None:
        number = 1
        try:
            with suppress(ClientDisconnect):
                async for lines in _split(_as_utf8(inflated(self._call)), self._services.limits.body_bytes):
                    is_long = sum(map(len, lines)) > LONG_BODY_BYTES
                    await self._parsed.put(await in_thread_if(is_long, partial(self._parse, lines, number)))
                    number += len(lines)
        except AllotmentError as error:
            await self._parsed.put(_Lines(errors={number: error}))
        await self._parsed.put(None)

    def _parse(self, lines: list[bytes], first_number: int) -> _Lines:
        parsed = _Lines(sum(map(len, lines)))
        most_bytes = self._services.limits.body_bytes
        for number, line in enumerate(lines, first_number):
            try:
                if len(line) > most_bytes:
                    raise TooLarge(f"the line is past the limit of {most_bytes} bytes")
                if line and not line.isspace():
                    parsed.requests[number] = self._services.decoder.request(line)
            except AllotmentError as error:
                parsed.errors[number] = error
        return parsed

    async def _decide(self, backlog: "_Backlog") -> None:
        while lines := await self._parsed.get():
            requests = lines.requests
            by_number = await self._slots(lines) | lines.errors
            answers = [
                slot if isinstance(slot, Decision) else _error_line(number, slot, requests.get(number))
                for number, slot in (sorted(by_number.items()) if lines.errors else by_number.items())
            ]
            await backlog.put(_encode_lines(answers))
        backlog.end()

    async def _slots(self, lines: _Lines) -> dict[int, Slot]:
        try:
            try:
                return await self._decided(lines)
            except (Invalid, TooLarge):
                # Some line does not suit the spec, and nothing was charged.
                lines.set_aside_unsuited((await self._services.catalogue.fresh(self._name)).spec)
                return await self._decided(lines)
        except EXPECTED as error:
            return dict.fromkeys(lines.requests, public(error))

    async def _decided(self, lines: _Lines) -> dict[int, Slot]:
        if not lines.requests:
            return {}
        slots = await self._services.decider.decide(
            self._name, list(lines.requests.values()), lines.size_bytes, flags=self._flags
        )
        return dict(zip(lines.requests, slots, strict=True))


def _sends_all_first(call: Call) -> bool:
    """Whether to hold the reply until the body has ended: nginx stops sending one once a reply has begun.

    A caller that knows the body's length cannot be waiting for an answer to write the next line. Where nginx
    passes chunks on, it closes the connection afterwards, unless it is set up to say `Prefer` instead.
    """
    headers = call.headers
    return (
        "content-length" in headers
        or headers.get("connection", "").lower() == "close"
        or "respond-after-body" in headers.get("prefer", "").lower()
    )


def _error_line(number: int, error: AllotmentError, request: Request | None) -> dict[str, Any]:
    return {
        "id": request and request.id,
        "line": number,
        "error": problems.document(error.at(f"line {number}")),
    }


class _Backlog:
    def __init__(self, file: IO[bytes], most_bytes: int) -> None:
        self._file, self._most_bytes = file, most_bytes
        self._taken = self._written = 0
        self._has_ended = False
        self._has_more, self._is_empty = asyncio.Event(), asyncio.Event()
        self.must_drain = asyncio.Event()  # the input has ended, or the backlog is full

    async def put(self, answers: bytes) -> None:
        if self._written > self._most_bytes:
            self.must_drain.set()
            await self._is_empty.wait()
        if self._written + len(answers) > _BACKLOG_IN_MEMORY_BYTES:
            mend_temporary_folder()  # the file moves there now, unless it has already
        self._file.seek(self._written)
        self._written += self._file.write(answers)
        self._is_empty.clear()
        self._has_more.set()

    def end(self) -> None:
        self._has_ended = True
        self._has_more.set()

    async def take(self) -> bytes:
        """Empty only at the end."""
        while self._taken == self._written and not self._has_ended:
            self._has_more.clear()
            await self._has_more.wait()
        self._file.seek(self._taken)
        chunk = self._file.read(min(_SEND_BYTES, self._written - self._taken))
        self._taken += len(chunk)
        if self._taken == self._written:
            self._taken = self._written = 0
            self._is_empty.set()
        return chunk


async def _as_utf8(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Drops a byte-order mark, and transcodes UTF-16, which is what PowerShell pipes."""
    head = b""
    async for chunk in chunks:
        head += chunk
        if len(head) >= len(codecs.BOM_UTF8):
            break
    if not head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield head.removeprefix(codecs.BOM_UTF8)
        async for chunk in chunks:
            yield chunk
        return
    decode = codecs.getincrementaldecoder("utf-16")().decode
    try:
        yield decode(head).encode()
        async for chunk in chunks:
            yield decode(chunk).encode()
        decode(b"", final=True)
    except UnicodeDecodeError:
        raise Invalid("the stream is not valid UTF-16 from here on", "malformed_json") from None


async def _split(chunks: AsyncIterator[bytes], most_bytes: int) -> AsyncIterator[list[bytes]]:
    """Whole lines as they come. Of a line past the limit, only enough is kept to tell so."""
    unfinished = bytearray()
    async for chunk in chunks:
        *lines, rest = chunk.split(b"\n")
        if lines:
            lines[0] = bytes(unfinished) + lines[0]
            unfinished.clear()
        if len(unfinished) <= most_bytes:
            unfinished += rest
        for first in range(0, len(lines), GROUP_REQUESTS):
            yield lines[first : first + GROUP_REQUESTS]
    if unfinished:
        yield [bytes(unfinished)]
