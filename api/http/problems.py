"""Errors as RFC 9457 problem documents."""

import logging
import time
from functools import lru_cache
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from api.formats.parsing import described
from api.http.wire import encode
from service.allocators.refusals import EXPECTED, public
from service.core.admission import UnfitHeader
from service.core.errors import (
    Abandoned,
    AllotmentError,
    Conflict,
    Gone,
    Invalid,
    NotFound,
    TooLarge,
    Unavailable,
)
from storage.errors import StorageError

MEDIA_TYPE = "application/problem+json"

log = logging.getLogger("allotment.http")


class Unauthorized(AllotmentError):
    default_code = "unauthorized"


class Forbidden(AllotmentError):
    default_code = "forbidden"


class WrongMethod(AllotmentError):
    default_code = "method_not_allowed"


class UnsupportedBody(AllotmentError):
    default_code = "unsupported_media_type"


class MalformedHttp(AllotmentError):
    default_code = "malformed_http"

    def __init__(self, detail: str = "this is not valid HTTP") -> None:
        super().__init__(detail)


class TooSlow(AllotmentError):
    default_code = "too_slow"


class HeadTooLarge(AllotmentError):
    default_code = "head_too_large"


class NotAdmitted(AllotmentError):
    """A decision's refusal, for a proxy, which reads only the status. Its code is the reason."""


STATUS: dict[type[AllotmentError], int] = {
    MalformedHttp: 400,
    UnfitHeader: 400,
    Unauthorized: 401,
    Forbidden: 403,
    NotFound: 404,
    WrongMethod: 405,
    TooSlow: 408,
    Conflict: 409,
    Gone: 410,
    TooLarge: 413,
    UnsupportedBody: 415,
    Invalid: 422,
    Abandoned: 422,
    NotAdmitted: 429,
    HeadTooLarge: 431,
    Unavailable: 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}
_METHODS = ("GET", "PUT", "PATCH", "POST", "DELETE")


def document(error: AllotmentError) -> dict[str, Any]:
    status = STATUS.get(type(error), 500)
    title = HTTPStatus(status).phrase
    return {
        "type": "about:blank",
        "title": title,
        "status": status,
        "code": error.code,
        "detail": error.detail,
    }


def response(cause: BaseException) -> Response:
    if isinstance(cause, ClientDisconnect):
        cause = Abandoned()
    elif isinstance(cause, StorageError):
        _log_once(cause.detail, minute=time.monotonic() // 60)
    elif not isinstance(cause, EXPECTED):
        log.error("call failed", exc_info=cause)
    problem = document(public(cause))
    return Response(encode(problem), problem["status"], _HEADERS.get(problem["status"]), MEDIA_TYPE)


@lru_cache(maxsize=32)
def _log_once(reason: str, minute: float) -> None:
    log.warning(reason)


def on_the_wire(cause: BaseException) -> tuple[int, bytes, bytes]:
    """The status, header lines and body of `response`."""
    problem = response(cause)
    header_lines = b"".join(b"%b: %b\r\n" % header for header in problem.raw_headers)
    return problem.status_code, header_lines, bytes(problem.body)


def install(app: FastAPI) -> None:
    for kind in (*EXPECTED, ClientDisconnect, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle)


async def _handle(request: Request, cause: Exception) -> Response:
    if isinstance(cause, RequestValidationError):
        first = cause.errors()[0]
        return response(described(first | {"loc": first["loc"][1:]}))
    if isinstance(cause, HTTPException) and cause.status_code == 405:
        allowed = ", ".join(_allowed_methods(request))
        refusal = response(WrongMethod(f"this path takes {allowed}"))
        refusal.headers["Allow"] = allowed
        return refusal
    if isinstance(cause, HTTPException) and cause.status_code == 404:
        return response(NotFound("there is no such route; /docs lists them", "unknown_route"))
    return response(cause)


def _allowed_methods(request: Request) -> list[str]:
    """The router itself names only the methods of the first route that has this path."""
    routes, scope = request.app.routes, dict(request.scope)
    return [
        method
        for method in _METHODS
        if any(route.matches(scope | {"method": method})[0] == Match.FULL for route in routes)
    ]
