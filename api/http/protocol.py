"""uvicorn's HTTP protocol, with two changes.

An offer to upgrade the connection is declined, and the call is served as if it had not been made. Java's
client and `curl --http2` make one, and uvicorn would drop their bodies.

A decision's head and body are sent together. uvicorn writes them apart, and each write is a system call and a
packet that wakes the client.
"""

import asyncio
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

# A reply whose last header is this one is held until its body is written, so the body must follow at once.
BODY_FOLLOWS = (b"cache-control", b"no-store")
_HEAD_END = b"%s: %s\r\n\r\n" % BODY_FOLLOWS
_MALFORMED = "Invalid HTTP request received."


class Protocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _HoldingTransport(transport)))

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.send_400_response(_MALFORMED)
                return
            except httptools.HttpParserUpgrade as upgrade:
                if self.parser.get_method() == b"CONNECT":
                    self.send_400_response(_MALFORMED)
                    return
                # The parser stops for good at the end of such a head, so a new one reads the call again.
                data = self._head_without_upgrade() + data[upgrade.args[0] :]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def _should_upgrade(self) -> bool:
        """Makes uvicorn pass over the first reading of a call that offers an upgrade."""
        return True

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % (name, value) for name, value in self.headers if name != b"upgrade"]
        return b"\r\n".join([*lines, b"\r\n"])


class _HoldingTransport:
    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if data.endswith(_HEAD_END):
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
