"""uvicorn's HTTP protocol, with the limits that it lacks.

A head is bounded in bytes and in time, and must name one host. A refusal waits for the replies to the calls
that came before it on its connection.

An offer to upgrade the connection is declined, and the call is served as if it had not been made. Java's
client and `curl --http2` make one, and uvicorn would drop their bodies.
"""

import asyncio
from collections import deque
from math import inf
from time import monotonic
from typing import Any

import httptools
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from api.http import problems
from api.http.access import Headers
from api.http.problems import HeadTooLarge, MalformedHttp, TooSlow
from service.core.errors import AllotmentError

HEAD_BYTES = 64 * 1024
HEAD_SECONDS = 10
BODY_PAUSE_SECONDS = 60
# To close with input unread would reset the connection, and the caller might never see the refusal.
_LINGER_SECONDS = 2


class Protocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _Flow(transport, self.pipeline)
        self._is_in_head = self._is_in_body = False
        self._framing_bytes = 0  # since the last head, part of a body or end of a call
        self._refusal: AllotmentError | None = None
        self._head_seconds = min(HEAD_SECONDS, self.timeout_keep_alive)
        # One timer looks at this now and then, which is cheaper than a timer for each call.
        self._waiting_since = monotonic()
        self._timer = self.loop.call_later(self._head_seconds, self._check_patience)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        unread: bytes | memoryview = data if len(data) < HEAD_BYTES else memoryview(data)
        while unread and not self._refusal:
            # The parser keeps a header to itself until it ends, so the bytes are counted on their way in.
            part = unread[: HEAD_BYTES - self._framing_bytes]
            self._framing_bytes += len(part)
            try:
                self.parser.feed_data(part)
                unread = unread[len(part) :]
            except httptools.HttpParserUpgrade as upgrade:
                unread = self._without_upgrade() + unread[upgrade.args[0] :]
            except httptools.HttpParserError as error:
                reason = error.__context__
                self._refuse(reason if isinstance(reason, MalformedHttp) else MalformedHttp())
            if self._framing_bytes >= HEAD_BYTES:
                self._refuse(HeadTooLarge(f"the URL and headers are past the limit of {HEAD_BYTES} bytes"))

    def on_message_begin(self) -> None:
        self.url, self.headers, self.expect_100_continue = b"", [], False
        self._is_in_head = True
        self._waiting_since = monotonic()

    def on_headers_complete(self) -> None:
        self._framing_bytes = 0
        headers = dict(self.headers)
        if b"host" not in headers or len(headers) < len(self.headers):
            self._check_host()
        if not self.parser.should_upgrade():
            self.head, self._has_stated_length = self.headers, b"content-length" in headers
            self.headers = []  # or the trailers would join the call's headers
            self.begin_call(headers)
            self._is_in_head, self._is_in_body = False, True
        elif self.parser.get_method() == b"CONNECT":
            raise MalformedHttp("this service is not a proxy")

    def on_body(self, body: bytes) -> None:
        self._framing_bytes = 0
        if not self.cycle.response_complete:
            self._waiting_since = monotonic()
            self.add_to_body(body)

    def on_message_complete(self) -> None:
        self._framing_bytes = 0
        if self._is_in_body:
            self._is_in_body = False
            self.end_body()

    def begin_call(self, headers: Headers) -> None:
        self.hand_to_app()

    def hand_to_app(self) -> None:
        """uvicorn's scope is made only now, since a subclass may answer a call without one."""
        url, expects = self.url, self.expect_100_continue
        super().on_message_begin()
        self.url, self.expect_100_continue, self.scope["headers"] = url, expects, self.head
        super().on_headers_complete()

    def add_to_body(self, part: bytes) -> None:
        super().on_body(part)

    def end_body(self) -> None:
        self._waiting_since = monotonic()  # which counts if the call was answered before its body ended
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self.server_state.total_requests += 1
        self._waiting_since = monotonic()
        if self.transport.is_closing():
            return
        if self.pipeline:
            self._start_asgi_task(*self.pipeline.pop())
        elif self._refusal:
            self._close_with(self._refusal)
        self.flow.resume_reading()

    def write_reply(self, status: int, header_lines: bytes, body: bytes, is_last: bool) -> None:
        """In one write, since each is a system call and a packet that wakes the caller."""
        if self.transport.is_closing():
            return
        usual = b"".join([b"%b: %b\r\n" % header for header in self.server_state.default_headers])
        closing = b"connection: close\r\n" if is_last else b""
        self.transport.write(b"".join((STATUS_LINE[status], usual, header_lines, closing, b"\r\n", body)))

    def close_unread(self) -> None:
        """After the reply to a call whose body has not ended, and perhaps never will."""
        self._refusal = self._refusal or MalformedHttp()  # so that nothing more is parsed
        self._timer.cancel()
        self._close_with(None)

    def _check_host(self) -> None:
        hosts = [name for name, _ in self.headers].count(b"host")
        if hosts > 1 or (not hosts and self.parser.get_http_version() != "1.0"):
            raise MalformedHttp("send one Host header")

    def _check_patience(self) -> None:
        patience_seconds = self._patience_seconds()
        if self.flow.read_paused or patience_seconds == inf:
            self._waiting_since = monotonic()
        left_seconds = self._waiting_since + patience_seconds - monotonic()
        if left_seconds > 0:
            self._timer = self.loop.call_later(min(left_seconds, self._head_seconds), self._check_patience)
        elif self._is_in_head:
            self._refuse(TooSlow(f"the URL and headers did not arrive within {patience_seconds} s"))
        elif self._is_in_body and not self.cycle.response_complete:
            self._refuse(TooSlow(f"the body stopped for {patience_seconds} s, short of its Content-Length"))
        else:
            self.transport.close()

    def _patience_seconds(self) -> float:
        """How long the caller may keep us waiting. That has no end while it is the caller who waits."""
        cycle = self.cycle
        if cycle is None or cycle.response_complete:
            return self._head_seconds if self._is_in_head else self.timeout_keep_alive
        # A chunked body is written as it comes about, so a stream may pause for as long as it likes.
        is_owed = self._is_in_body and self._has_stated_length
        return BODY_PAUSE_SECONDS if is_owed and not cycle.waiting_for_100_continue else inf

    def _refuse(self, refusal: AllotmentError) -> None:
        """Nothing more is parsed. A call whose body is at fault ends as if its caller had left."""
        if self._refusal:
            return
        self._refusal = refusal
        self._timer.cancel()
        cycle = self.cycle
        if self._is_in_body and self.pipeline:
            self.pipeline.popleft()
        elif self._is_in_body:
            cycle.disconnected, cycle.waiting_for_100_continue = True, False
            cycle.message_event.set()
            self._close_with(None if cycle.response_started else refusal)
        elif cycle is None or cycle.response_complete:
            self._close_with(refusal)

    def _close_with(self, refusal: AllotmentError | None) -> None:
        if self.transport.is_closing():
            return
        if refusal:
            self.write_reply(*problems.on_the_wire(refusal), is_last=True)
        self.transport.write_eof()
        self.flow.resume_reading()
        self._timer = self.loop.call_later(_LINGER_SECONDS, self.transport.close)

    def _without_upgrade(self) -> bytes:
        """The parser stops for good at the end of such a head, so a new one reads the head again."""
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s:%s" % (name, value) for name, value in self.headers if name != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        return b"\r\n".join([*lines, b"\r\n"])


class _Flow(FlowControl):
    """Reads nothing while pipelined calls wait. uvicorn would read on, and queue them without a bound."""

    def __init__(self, transport: asyncio.Transport, pipeline: deque[Any]) -> None:
        super().__init__(transport)
        self._pipeline = pipeline

    def resume_reading(self) -> None:
        if self.read_paused and not self._pipeline:
            super().resume_reading()
