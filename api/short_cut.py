"""The one way round the routes: a plain decision, settlement or release goes straight to its queue.

Routing, dependencies and a task for each call cost several times what the decision does. Whatever is not
plain, or would be refused before it is queued, is left to its route.
"""

import asyncio
import re
import time
from typing import Any

from api.formats.schemas.requests import ReleaseBody, SettleBody
from api.gate import Gate, record_call
from api.http import problems
from api.http.access import Headers
from api.http.keyring import Key
from api.http.protocol import Protocol
from api.http.wire import LONG_BODY_BYTES, encode
from api.routes.common import NAME_PATTERN
from api.routes.decisions import with_errors
from service.core.caller import KEY_NAME
from service.core.errors import AllotmentError

_URL = re.compile(rf"/v1/allocators/({NAME_PATTERN})/(decide|decide/batch|settle|release)")
_ENDINGS: dict[str, type[ReleaseBody]] = {"settle": SettleBody, "release": ReleaseBody}
_SHORT_LENGTH_DIGITS = 6
_HEADER_LINES = b"content-length: %d\r\ncontent-type: application/json\r\n"


class _PlainCall:
    """Takes the place of uvicorn's `cycle`, so that uvicorn queues later calls behind it, and drains it."""

    response_started = response_complete = disconnected = waiting_for_100_continue = False
    message_event = asyncio.Event()  # nothing waits for it
    batch: list[Any] | None = None

    def __init__(self, protocol: "ShortCutProtocol", url: re.Match[str], key: Key, keep_alive: bool) -> None:
        self.protocol, self.key, self.keep_alive, self.body = protocol, key, keep_alive, bytearray()
        self.path, self.name, self.route = url.group(0, 1, 2)

    def submit(self) -> bool:
        """False if the call must go to its route instead."""
        self.started, services, body = time.perf_counter(), self.protocol.app.services, bytes(self.body)
        ending = _ENDINGS.get(self.route)
        # The route decodes a long settlement in a thread.
        if len(body) > services.limits.body_bytes or (ending and len(body) > LONG_BODY_BYTES // 16):
            return False
        if self.key.name and not services.keyring.is_current(self.key):  # it changed while the body came
            return False
        KEY_NAME.set(self.key.name)
        answer: asyncio.Future[list[Any]]
        try:
            if ending:
                answer = services.settler.submit(
                    self.name, [services.decoder.ending(ending, body)], len(body)
                )
            elif self.route == "decide":
                answer = services.decider.submit(self.name, [services.decoder.request(body)], len(body))
            elif batch := services.decoder.batch(body):
                self.batch, self.route, place = batch, "decide_batch", "requests[{}]".format
                answer = services.decider.submit(
                    self.name, batch, len(body), place, has_left=lambda: self.disconnected
                )
            else:
                return False
        except Exception:  # nothing is queued, so the route can meet the same error and answer it
            return False
        answer.add_done_callback(self._conclude)
        return True

    def _conclude(self, answer: asyncio.Future[list[Any]]) -> None:
        try:
            slots = answer.result()
            if not self.batch and isinstance(slots[0], Exception):
                raise slots[0]
            body = encode({"decisions": with_errors(self.batch, slots)} if self.batch else slots[0])
            status, header_lines = 200, _HEADER_LINES % len(body)
        except Exception as error:
            status, header_lines, body = problems.on_the_wire(error)
        protocol, self.response_complete, self.batch = self.protocol, True, None
        self.body.clear()
        protocol.write_reply(status, header_lines, body, not self.keep_alive)
        if not self.keep_alive:
            protocol.transport.close()
        protocol.on_response_complete()
        record_call("POST", self.path, self.route, status, time.perf_counter() - self.started)


class ShortCutProtocol(Protocol):
    app: Gate
    cycle: Any
    _gathering: _PlainCall | None = None  # while its body comes

    def begin_call(self, headers: Headers) -> None:
        if (url := self._plain_url(headers)) and (key := self._key("POST", url[0], headers)):
            parser = self.parser
            keep_alive = parser.should_keep_alive() and parser.get_http_version() != "1.0"
            self.cycle = self._gathering = _PlainCall(self, url, key, keep_alive)
        else:
            self.hand_to_app()

    def add_to_body(self, part: bytes) -> None:
        if not (call := self._gathering):
            super().add_to_body(part)
            return
        call.body += part
        if len(call.body) > LONG_BODY_BYTES:
            self._leave_to_route(call)

    def end_body(self) -> None:
        call, self._gathering = self._gathering, None
        if call and call.submit():
            return
        if call:
            self._leave_to_route(call)
        super().end_body()

    def _plain_url(self, headers: Headers) -> re.Match[str] | None:
        """For a call whose turn it is, with no flags, compression or large stated length."""
        if (self.cycle and not self.cycle.response_complete) or self.flow.write_paused:
            return None
        if self.parser.get_method() != b"POST" or not (url := _URL.fullmatch(self.url.decode("latin-1"))):
            return None
        is_long = len(headers.get(b"content-length", b"")) > _SHORT_LENGTH_DIGITS
        if is_long or self.expect_100_continue or b"content-encoding" in headers:
            return None
        return url

    def _key(self, method: str, path: str, headers: Headers) -> Key | None:
        try:
            return self.app.access.check(method, path, headers)
        except AllotmentError:
            return None

    def _leave_to_route(self, call: _PlainCall) -> None:
        self.cycle = self._gathering = None
        self.hand_to_app()
        self.cycle.keep_alive = call.keep_alive
        super().add_to_body(bytes(call.body))
