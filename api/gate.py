"""What every call to a route passes through: access, a proxy's prefix, and logging."""

import logging
import re
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api.http import metrics, problems
from api.http.access import Access, Headers
from api.process.settings import PATH_PREFIX, Settings
from api.services import Services
from service.core.caller import KEY_NAME

log = logging.getLogger("allotment.http")


class Gate:
    def __init__(self, app: ASGIApp, services: Services, settings: Settings) -> None:
        self._app = app
        self.services = services
        self.access = Access(settings, services.keyring)
        self._root_path = settings.root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        headers = dict(scope["headers"])
        status = 500

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        if scope["method"] == "HEAD":
            scope = {**scope, "method": "GET"}  # uvicorn keeps its own scope, and so leaves the body out
        try:
            key = scope["key"] = self.access.check(scope["method"], scope["path"], headers)
            KEY_NAME.set(key.name)
            if key.name:
                receive = self._while_permitted(receive, scope["method"], scope["path"], headers)
            scope = self._for_routes(scope, headers)
            await self._app(scope, receive, send_noting_status)
        except Exception as error:
            if "app" not in scope:  # otherwise the app has answered and logged it already
                await problems.response(error)(scope, receive, send_noting_status)
        route = getattr(scope.get("route"), "name", "other")
        record_call(scope["method"], scope["path"], route, status, time.perf_counter() - started)
        return None

    def _while_permitted(self, receive: Receive, method: str, path: str, headers: Headers) -> Receive:
        """A body may go on for days, so a key that is revoked meanwhile stops at its next part."""

        async def receive_checked() -> Message:
            message = await receive()
            if message["type"] == "http.request":
                self.access.check(method, path, headers)
            return message

        return receive_checked

    def _for_routes(self, scope: Scope, headers: Headers) -> Scope:
        """With the prefix that a proxy has stripped, so that links and `Location` lead back through it."""
        forwarded = headers.get(b"x-forwarded-prefix", b"").decode("latin-1")
        prefix = (self._root_path or (forwarded if re.fullmatch(PATH_PREFIX, forwarded) else "")).rstrip("/")
        return {**scope, "root_path": prefix, "path": prefix + scope["path"]} if prefix else scope


def record_call(method: str, path: str, route: str, status: int, seconds: float) -> None:
    metrics.call_seconds(route, status).observe(seconds)
    level = logging.WARNING if status >= 500 else logging.DEBUG
    if log.isEnabledFor(level):
        facts = {"method": method, "path": path, "status": status, "seconds": round(seconds, 6)}
        log.log(level, "call", extra=facts)
