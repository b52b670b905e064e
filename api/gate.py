"""What every call to a route passes through: access, a proxy's prefix, and logging."""

import logging
import re
import time
from collections.abc import Callable
from functools import partial

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api.http import metrics, problems
from api.http.access import Access, Headers
from api.process.settings import PATH_PREFIX, Settings
from api.routes.admitting import ADMIT_PATH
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

        # uvicorn keeps its own scope, and so leaves the body out of the reply to a HEAD.
        if admit := ADMIT_PATH.fullmatch(scope["path"]):
            scope = {**scope, "method": "POST", "path": admit[1], "query_string": b""}
            permitted_key = partial(self.access.check_proxy, admit[2], headers)
        else:
            scope = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
            permitted_key = partial(self.access.check, scope["method"], scope["path"], headers)
        try:
            key = scope["key"] = permitted_key()
            KEY_NAME.set(key.name)
            if key.name:
                receive = partial(_while_permitted, receive, permitted_key)
            scope = self._for_routes(scope, headers)
            await self._app(scope, receive, send_noting_status)
        except Exception as error:
            if "app" not in scope:  # otherwise the app has answered and logged it already
                await problems.response(error)(scope, receive, send_noting_status)
        route = getattr(scope.get("route"), "name", "other")
        record_call(scope["method"], scope["path"], route, status, time.perf_counter() - started)
        return None

    def _for_routes(self, scope: Scope, headers: Headers) -> Scope:
        """With the prefix that a proxy has stripped, so that links and `Location` lead back through it."""
        forwarded = headers.get(b"x-forwarded-prefix", b"").decode("latin-1")
        prefix = (self._root_path or (forwarded if re.fullmatch(PATH_PREFIX, forwarded) else "")).rstrip("/")
        return {**scope, "root_path": prefix, "path": prefix + scope["path"]} if prefix else scope


async def _while_permitted(receive: Receive, check_key: Callable[[], object]) -> Message:
    """A body may go on for days, so a key that is revoked meanwhile stops at its next part."""
    message = await receive()
    if message["type"] == "http.request":
        check_key()
    return message


def record_call(method: str, path: str, route: str, status: int, seconds: float) -> None:
    metrics.call_seconds(route, status).observe(seconds)
    level = logging.WARNING if status >= 500 else logging.DEBUG
    if log.isEnabledFor(level):
        facts = {"method": method, "path": path, "status": status, "seconds": round(seconds, 6)}
        log.log(level, "call", extra=facts)
