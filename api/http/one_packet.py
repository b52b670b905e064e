"""uvicorn's HTTP protocol, sending a decision's head and body together.

uvicorn writes them apart, and each write is a system call and a packet that wakes the client.
"""

import asyncio
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

# A reply whose last header is this one is held until its body is written, so the body must follow at once.
BODY_FOLLOWS = (b"cache-control", b"no-store")
_HEAD_END = b"%s: %s\r\n\r\n" % BODY_FOLLOWS


class OnePacketProtocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _HoldingTransport(transport)))


class _HoldingTransport:
    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if data.endswith(_HEAD_END):
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
