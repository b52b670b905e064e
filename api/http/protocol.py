"""uvicorn's HTTP protocol, with three changes.

An offer to upgrade the connection is declined, and the call is served as if it had not been made. Java's
client and `curl --http2` make one, and uvicorn would drop their bodies.

A decision's head and body are sent together. uvicorn writes them apart, and each write is a system call and a
packet that wakes the client.

A call whose head repeats an earlier one of its connection, but for the body's length, is not parsed again.
The app's `repeater` answers it. Parsing, and a task for each call, cost more than a decision does.
"""

import asyncio
import re
import time
from collections.abc import Callable
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

# A reply whose last header is this one is held until its body is written, so the body must follow at once.
BODY_FOLLOWS = (b"cache-control", b"no-store")
_HEAD_END = b"%s: %s\r\n\r\n" % BODY_FOLLOWS
_MALFORMED = "Invalid HTTP request received."
REPEATED_BODY_BYTES = 9_999
_LINE = rb"(?:[^\r\n]{1,1000}+\r\n)"
_HEAD = re.compile(rb"(POST %b{1,30}?(?i:content-length): )(\d{1,4})\r\n(%b{0,30})\r\n" % (_LINE, _LINE))
# Heads that differ each time, as by a trace id, would gain nothing.
_MOST_HEADS = 32

Respond = Callable[[int, bytes, bytes], None]  # a status, header lines and a body
Repeater = Callable[[bytes, Respond], None]


class Protocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _HoldingTransport(transport)))
        self._write = transport.write
        self._repeaters: dict[tuple[bytes, bytes], Repeater | None] = {}
        self._unread = b""
        self._is_answering = self._is_last = False

    def data_received(self, data: bytes) -> None:
        data, self._unread = self._unread + data, b""
        if self._is_answering:
            self._unread = data
            return self.flow.pause_reading()
        if not (self._is_idle() and (head := _HEAD.match(data))):
            return self._parse(data)
        key, missing = (head[1], head[3]), head.end() + int(head[2]) - len(data)
        repeat = self._repeaters.get(key)
        if not repeat or missing < 0:
            self._parse(data)
            if key not in self._repeaters and missing >= 0 and len(self._repeaters) < _MOST_HEADS:
                self._repeaters[key] = self._repeater()
        elif missing:
            self._unread = data  # the keep-alive timer still runs, and ends a call that stalls
        else:
            self._unset_keepalive_if_required()
            self._is_answering = True
            repeat(data[head.end() :], self._respond)
        return None

    def shutdown(self) -> None:
        self._is_last = True
        if not self._is_answering:
            self.data_received(b"")
            super().shutdown()

    def _is_idle(self) -> bool:
        """Whether the next byte starts a call, and this connection may go on as it is."""
        if self._is_last or self.flow.write_paused or time.monotonic() >= self.deadline:
            return False
        cycle = self.cycle
        if cycle is None:
            return self.scope is None
        return cycle.scope is self.scope and cycle.response_complete and not cycle.more_body

    def _repeater(self) -> Repeater | None:
        """For the head that was just parsed."""
        cycle = self.cycle
        if cycle is None or cycle.scope is not self.scope or not cycle.keep_alive or self.expect_100_continue:
            return None
        return None if self.transport.is_closing() else cast(Any, self.app).repeater(self.scope)

    def _respond(self, status: int, header_lines: bytes, body: bytes) -> None:
        self._is_answering = False
        if self.transport.is_closing():
            return
        usual = b"".join([b"%b: %b\r\n" % header for header in self.server_state.default_headers])
        closing = b"connection: close\r\n" if self._is_last else b""
        self._write(b"".join((STATUS_LINE[status], usual, header_lines, closing, b"\r\n", body)))
        if self._is_last:
            self.transport.close()
        self.on_response_complete()
        if self._unread and not self._is_last:
            self.data_received(b"")

    def _parse(self, data: bytes) -> None:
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
