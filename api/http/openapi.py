"""The OpenAPI document. Routes read their own bodies, to keep every digit, so they declare them here."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from api.formats.schemas.replies import ProblemReply
from api.http import problems
from service.core.admission import KEY_HEADER

_REFERENCE = "#/components/schemas/{model}"
_TAGS = ("Allocators", "Training", "Decisions", "History", "Learning", "Posted prices", "Operations")
_MEANINGS = {
    400: "A header that the admission names is missing or unfit.",
    401: "The key is missing or wrong.",
    403: "The key, origin or host may not do this.",
    404: "There is no such allocator or record.",
    409: "The call conflicts with what has happened before.",
    410: "The journal no longer has the events that follow `after`.",
    413: "The input is past a size limit.",
    415: "The body's type is not understood.",
    422: "The input is invalid. Nothing was changed.",
    429: "Refuse the call. `code` is the decision's reason.",
    503: "Redis cannot answer. Repeat the call after `Retry-After`.",
}

# A body that is a file: JSON Schema cannot describe its lines.
FILE = {"schema": {"type": "string", "format": "binary"}}

_declared: set[type[BaseModel]] = {ProblemReply}


def _schema_of(model: type[BaseModel]) -> dict[str, Any]:
    _declared.add(model)
    return {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}


def body(
    model: type[BaseModel], *, required: bool = True, also: dict[str, Any] | None = None
) -> dict[str, Any]:
    content = {"application/json": _schema_of(model), **(also or {})}
    return {"requestBody": {"required": required, "content": content}}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {problems.MEDIA_TYPE: _schema_of(ProblemReply)}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def install(app: FastAPI) -> None:
    """The document is made when it is first asked for, which spares every worker's start."""
    app.openapi = cache(partial(_completed, app.openapi))  # type: ignore[method-assign]


def _completed(of_routes: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    document = of_routes()
    document["paths"] = dict(sorted(document["paths"].items(), key=lambda path: _place_in_use(path[1])))
    document["tags"] = [{"name": tag} for tag in _TAGS]
    models = sorted(_declared, key=lambda model: model.__name__)
    _, schemas = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    document["components"]["schemas"] = schemas["$defs"] | document["components"]["schemas"]
    document["components"]["securitySchemes"] = {
        "key": {"type": "http", "scheme": "bearer"},
        "proxy_key": {"type": "apiKey", "in": "header", "name": KEY_HEADER},
    }
    document["security"] = [{"key": []}, {}]
    return document


def _place_in_use(operations: dict[str, Any]) -> tuple[int, bool]:
    """For /docs: create, train and decide, each before the routes that only read its results."""
    return _TAGS.index(next(iter(operations.values()))["tags"][0]), list(operations) == ["get"]
