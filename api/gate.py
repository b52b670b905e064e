"""What every call passes through: access, a proxy's prefix, logging, and a short cut for busy routes."""

import asyncio
import logging
import re
import time
from functools import partial
from typing import Any

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api.formats.schemas.requests import ReleaseBody, SettleBody
from api.http import metrics, problems
from api.http.access import Access, Headers
from api.http.protocol import BODY_FOLLOWS, REPEATED_BODY_BYTES, Repeater, Respond
from api.http.wire import body_too_large, encode
from api.process.settings import PATH_PREFIX, Settings
from api.routes.common import NAME_PATTERN
from api.routes.decisions import decide_many, decide_one, end_one
from api.services import Services
from service.core.errors import AllotmentError
from service.deciding.queue import Queues

_SHORT_CUT = re.compile(rf"/v1/allocators/({NAME_PATTERN})/(decide|decide/batch|settle|release)")
_ENDINGS: dict[str, type[ReleaseBody]] = {"settle": SettleBody, "release": ReleaseBody}
_SHORT_LENGTH_DIGITS = 6
_JSON = (b"content-type", b"application/json")
_HEAD = b"%b: %b\r\ncontent-length: %%d\r\n%b: %b\r\n" % (*_JSON, *BODY_FOLLOWS)

log = logging.getLogger("allotment.http")


class Gate:
    def __init__(self, app: ASGIApp, services: Services, settings: Settings) -> None:
        self._app = app
        self._services = services
        self._access = Access(settings)
        self._root_path = settings.root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        headers = dict(scope["headers"])
        route = "other"
        status = 500

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        if scope["method"] == "HEAD":
            scope = {**scope, "method": "GET"}  # uvicorn keeps its own scope, and so leaves the body out
        try:
            self._access.check(scope["method"], scope["path"], headers)
            if plain := _plain_call(scope, headers):
                # Routing and dependencies cost more than the decision does.
                name, route = plain[1], plain[2].replace("/", "_")
                answer = await self._answer(name, route, await self._body(receive), receive)
                status = 200
                await _send_json(send, answer)
            else:
                scope = self._for_routes(scope, headers)
                await self._app(scope, receive, send_noting_status)
        except Exception as error:
            if "app" not in scope:  # otherwise the app has answered and logged it already
                await problems.response(error)(scope, receive, send_noting_status)
        _record_call(scope, getattr(scope.get("route"), "name", route), status, time.perf_counter() - started)
        return None

    async def _answer(self, name: str, route: str, body: bytes, receive: Receive) -> bytes:
        if route == "decide_batch":
            return encode(await decide_many(self._services, name, body, receive))
        if route == "decide":
            return encode(await decide_one(self._services, name, body))
        return encode(await end_one(self._services, name, _ENDINGS[route], body))

    def repeater(self, scope: Scope) -> Repeater | None:
        """What answers further calls with this very head and a short body, with no task of their own."""
        headers, services = dict(scope["headers"]), self._services
        plain = _plain_call(scope, headers)
        if not plain or "/" in plain[2] or services.limits.body_bytes < REPEATED_BODY_BYTES:
            return None
        try:
            self._access.check(scope["method"], scope["path"], headers)
        except AllotmentError:
            return None
        name, route = plain.groups()
        queues: Queues[Any, Any] = services.decider if route == "decide" else services.settler
        decode = (
            services.decoder.request
            if route == "decide"
            else partial(services.decoder.ending, _ENDINGS[route])
        )

        def conclude(respond: Respond, started: float, answer: asyncio.Future[list[Any]]) -> None:
            slot = answer.exception() or answer.result()[0]
            if isinstance(slot, BaseException):
                return refuse(respond, started, slot)
            body = encode(slot)
            respond(200, _HEAD % len(body), body)
            return _record_call(scope, route, 200, time.perf_counter() - started)

        def refuse(respond: Respond, started: float, error: BaseException) -> None:
            problem = problems.response(error)
            head = b"".join(b"%b: %b\r\n" % header for header in problem.raw_headers)
            respond(problem.status_code, head, bytes(problem.body))
            _record_call(scope, route, problem.status_code, time.perf_counter() - started)

        def repeat(body: bytes, respond: Respond) -> None:
            started = time.perf_counter()
            try:
                queues.submit(name, [decode(body)], len(body)).add_done_callback(
                    partial(conclude, respond, started)
                )
            except Exception as error:
                asyncio.get_running_loop().call_soon(refuse, respond, started, error)

        return repeat

    def _for_routes(self, scope: Scope, headers: Headers) -> Scope:
        """With the prefix that a proxy has stripped, so that links and `Location` lead back through it."""
        forwarded = headers.get(b"x-forwarded-prefix", b"").decode("latin-1")
        prefix = (self._root_path or (forwarded if re.fullmatch(PATH_PREFIX, forwarded) else "")).rstrip("/")
        return {**scope, "root_path": prefix, "path": prefix + scope["path"]} if prefix else scope

    async def _body(self, receive: Receive) -> bytes:
        body = bytearray()
        while (message := await receive())["type"] == "http.request":
            body += message["body"]
            if len(body) > self._services.limits.body_bytes:
                raise body_too_large(self._services.limits.body_bytes)
            if not message["more_body"]:
                return bytes(body)
        raise ClientDisconnect


async def _send_json(send: Send, body: bytes) -> None:
    head = [_JSON, (b"content-length", b"%d" % len(body)), BODY_FOLLOWS]
    await send({"type": "http.response.start", "status": 200, "headers": head})
    await send({"type": "http.response.body", "body": body})


def _record_call(scope: Scope, route: str, status: int, seconds: float) -> None:
    metrics.call_seconds(route, status).observe(seconds)
    level = logging.WARNING if status >= 500 else logging.DEBUG
    if log.isEnabledFor(level):
        facts = {"method": scope["method"], "path": scope["path"], "status": status}
        log.log(level, "call", extra=facts | {"seconds": round(seconds, 6)})


def _plain_call(scope: Scope, headers: Headers) -> re.Match[str] | None:
    """The allocator and the route, for a call with no flags, compression or large stated length."""
    if scope["method"] != "POST" or scope["query_string"] or b"content-encoding" in headers:
        return None
    is_short = len(headers.get(b"content-length", b"")) <= _SHORT_LENGTH_DIGITS
    return _SHORT_CUT.fullmatch(scope["path"]) if is_short else None
