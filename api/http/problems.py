"""Errors as RFC 9457 problem documents."""

import logging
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
from service.core.errors import Abandoned, AllotmentError, Conflict, Invalid, NotFound, TooLarge, Unavailable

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


STATUS: dict[type[AllotmentError], int] = {
    Unauthorized: 401,
    Forbidden: 403,
    NotFound: 404,
    WrongMethod: 405,
    Conflict: 409,
    TooLarge: 413,
    UnsupportedBody: 415,
    Invalid: 422,
    Abandoned: 422,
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
    elif not isinstance(cause, EXPECTED):
        log.error("call failed", exc_info=cause)
    problem = document(public(cause))
    return Response(encode(problem), problem["status"], _HEADERS.get(problem["status"]), MEDIA_TYPE)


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
