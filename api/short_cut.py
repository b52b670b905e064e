"""The one way round the routes: a plain decision, settlement, release or check goes straight to its queue.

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
from api.routes.admitting import ADMIT_PATH, answer_to, once_each
from api.routes.common import NAME_PATTERN
from api.routes.decisions import with_errors
from service.core.caller import KEY_NAME
from service.core.errors import AllotmentError
from service.deciding.decisions import Slot

_URL = re.compile(rf"/v1/allocators/({NAME_PATTERN})/(decide|decide/batch|settle|release)")
_ENDINGS: dict[str, type[ReleaseBody]] = {"settle": SettleBody, "release": ReleaseBody}
_SHORT_LENGTH_DIGITS = 6
_HEADER_LINES = b"content-length: %d\r\ncontent-type: application/json\r\n"


class _Cycle:
    """Takes the place of uvicorn's own, so that uvicorn queues later calls behind it, and drains it."""

    response_started = response_complete = disconnected = waiting_for_100_continue = False
    message_event = asyncio.Event()  # nothing waits for it


class _PlainCall(_Cycle):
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
        protocol.end_reply(self.keep_alive)
        record_call("POST", self.path, self.route, status, time.perf_counter() - self.started)


class _Check(_Cycle):
    """A proxy's. It is decided once its head has come, since some proxies announce a body and send none."""

    has_ended = False

    def __init__(self, protocol: "ShortCutProtocol", url: re.Match[str], keep_alive: bool) -> None:
        self.protocol, self.keep_alive, self.started = protocol, keep_alive, time.perf_counter()
        self.path, self.name = url.group(1, 2)
        self.method, self.headers = protocol.parser.get_method(), once_each(protocol.head)

    def submit(self) -> None:
        self.protocol.app.services.admitter.admit(self.name, self.headers).add_done_callback(self._conclude)

    def _conclude(self, answer: asyncio.Future[list[Slot]]) -> None:
        status, headers, body = answer_to(self.headers, answer.exception() or answer.result()[0])
        protocol, self.response_complete = self.protocol, True
        if not self.disconnected:
            # What comes next could be the body or another call, so the connection cannot be used again.
            is_last = not (self.keep_alive and self.has_ended)
            header_lines = b"".join([b"%b: %b\r\n" % header for header in headers])
            protocol.write_reply(status, header_lines, b"" if self.method == b"HEAD" else body, is_last)
            if not self.has_ended:
                protocol.close_unread()
            else:
                protocol.end_reply(self.keep_alive)
        record_call(self.method.decode(), self.path, "admit", status, time.perf_counter() - self.started)


class ShortCutProtocol(Protocol):
    app: Gate
    cycle: Any
    _gathering: _PlainCall | None = None  # while its body comes

    def begin_call(self, headers: Headers) -> None:
        url = self.url.decode("latin-1")
        admit = None if (plain := _URL.fullmatch(url)) else ADMIT_PATH.fullmatch(url)
        if (not self.cycle or self.cycle.response_complete) and not self.flow.write_paused:
            keep_alive = self.parser.should_keep_alive() and self.parser.get_http_version() != "1.0"
            try:
                if plain and self._is_plain(headers):
                    key = self.app.access.check("POST", url, headers)
                    self.cycle = self._gathering = _PlainCall(self, plain, key, keep_alive)
                    return
                if admit:
                    KEY_NAME.set(self.app.access.check_proxy(admit[2], headers).name)
                    (check := _Check(self, admit, keep_alive)).submit()
                    self.cycle = check
                    return
            except AllotmentError:  # its route meets the same refusal, and answers it
                pass
        self.hand_to_app()
        if admit and (b"transfer-encoding" in headers or int(headers.get(b"content-length", 0))):
            self.cycle.keep_alive = False

    def add_to_body(self, part: bytes) -> None:
        if call := self._gathering:
            call.body += part
            if len(call.body) > LONG_BODY_BYTES:
                self._leave_to_route(call)
        elif type(self.cycle) is not _Check:
            super().add_to_body(part)

    def end_body(self) -> None:
        call, self._gathering = self._gathering, None
        if call and call.submit():
            return
        if call:
            self._leave_to_route(call)
        if type(self.cycle) is _Check:
            self.cycle.has_ended = True
        else:
            super().end_body()

    def end_reply(self, keep_alive: bool) -> None:
        if not keep_alive:
            self.transport.close()
        self.on_response_complete()

    def _is_plain(self, headers: Headers) -> bool:
        """A POST with no compression or large stated length."""
        is_long = len(headers.get(b"content-length", b"")) > _SHORT_LENGTH_DIGITS
        is_unusual = is_long or self.expect_100_continue or b"content-encoding" in headers
        return not is_unusual and self.parser.get_method() == b"POST"

    def _leave_to_route(self, call: _PlainCall) -> None:
        self.cycle = self._gathering = None
        self.hand_to_app()
        self.cycle.keep_alive = call.keep_alive
        super().add_to_body(bytes(call.body))
