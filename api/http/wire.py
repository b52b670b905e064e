"""Bytes in and out: bodies read under a limit, and replies that keep every digit."""

import zlib
from collections.abc import AsyncIterator, Iterator
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from api.formats.parsing import Model, parse
from api.formats.schemas.requests import NoBody
from api.formats.sizes import Census
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.threads import in_thread_if

# Parsing more than this would hold up the event loop.
LONG_BODY_BYTES = 512 * 1024
_INFLATE_STEP_BYTES = 256 * 1024

encode = msgspec.json.Encoder(decimal_format="number").encode


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(encode(content), status, headers, "application/json")


async def read_model(request: Request, model: type[Model], limits: Limits, more_items: int = 0) -> Model:
    return await _parsed(await read_body(request, limits.body_bytes), model, limits, more_items)


async def read_no_fields(request: Request, limits: Limits) -> None:
    body = await read_body(request, limits.body_bytes)
    if body.strip() not in (b"", b"null"):
        await _parsed(body, NoBody, limits)


async def _parsed(body: bytes, model: type[Model], limits: Limits, more_items: int = 0) -> Model:
    def count_and_parse() -> Model:
        if len(body) > LONG_BODY_BYTES:
            Census(body).check_total(limits.body_items + more_items)
        return parse(model, body, limits)

    return await in_thread_if(len(body) > LONG_BODY_BYTES // 16, count_and_parse)


async def read_body(request: Request, most_bytes: int) -> bytes:
    return b"".join([chunk async for chunk in limited(request, inflated(request), most_bytes)])


async def received(request: Request) -> AsyncIterator[bytes]:
    """The body as it was sent. If less comes than was declared, it is never taken for the whole."""
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        yield chunk
    if size < int(request.headers.get("content-length", 0)):
        raise Invalid(f"the body ended after {size} of the bytes that Content-Length declares")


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
    async for chunk in received(request):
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
