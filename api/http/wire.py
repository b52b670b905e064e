"""Bytes in and out: bodies read under a limit, and replies that keep every digit."""

import zlib
from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from api.formats.parsing import Model, parse
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.threads import in_thread_if

# Parsing more than this would hold up the event loop.
LONG_BODY_BYTES = 512 * 1024
_INFLATE_STEP_BYTES = 256 * 1024

encode = msgspec.json.Encoder(decimal_format="number").encode


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(encode(content), status, headers, "application/json")


async def read_model(request: Request, model: type[Model], limits: Limits) -> Model:
    body = await read_body(request, limits.body_bytes)
    return await in_thread_if(len(body) > LONG_BODY_BYTES // 16, partial(parse, model, body, limits))


async def read_body(request: Request, most_bytes: int) -> bytes:
    return b"".join([chunk async for chunk in limited(request, inflated(request), most_bytes)])


async def limited(request: Request, chunks: AsyncIterator[bytes], most_bytes: int) -> AsyncIterator[bytes]:
    size = 0
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise body_too_large(most_bytes)
    async for chunk in chunks:
        size += len(chunk)
        if size > most_bytes:
            raise body_too_large(most_bytes)
        yield chunk


def body_too_large(most_bytes: int) -> TooLarge:
    return TooLarge(f"the body is past the limit of {most_bytes} bytes; send less at a time")


def is_gzipped(request: Request) -> bool:
    coding = request.headers.get("content-encoding", "identity").strip().lower()
    if coding not in ("identity", "gzip", "x-gzip"):
        raise Invalid("Content-Encoding: only gzip is understood")
    return coding != "identity"


async def inflated(request: Request) -> AsyncIterator[bytes]:
    """The body in chunks, none of which is large however well it was compressed."""
    inflater = _Inflater() if is_gzipped(request) else None
    async for chunk in request.stream():
        for part in inflater.feed(chunk) if inflater else (chunk,):
            yield part
    if inflater and not inflater.member.eof:
        raise Invalid("the gzip body ends early", "malformed_gzip")


class _Inflater:
    def __init__(self) -> None:
        self.member = zlib.decompressobj(wbits=31)

    def feed(self, compressed: bytes) -> Iterator[bytes]:
        is_full = False
        while compressed or is_full:
            if self.member.eof:
                self.member = zlib.decompressobj(wbits=31)
            try:
                part = self.member.decompress(compressed, _INFLATE_STEP_BYTES)
            except zlib.error:
                raise Invalid("the body is not valid gzip", "malformed_gzip") from None
            compressed = self.member.unused_data if self.member.eof else self.member.unconsumed_tail
            is_full = len(part) == _INFLATE_STEP_BYTES and not self.member.eof
            yield part
