"""The call that sends samples or a log. What the service cannot read is first converted here."""

import warnings
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, TypeVar

from . import replies
from .bodies import Fields, Format, Samples, Upload, needs_converting
from .calls import Call, path_of, read_as

Reply = TypeVar("Reply")


def upload_call(
    name: str,
    route: str,
    kind: type[Reply],
    samples: Samples | None,
    format: Format | None,
    query: Fields,
    **headers: str,
) -> Call[Reply]:
    def after_converting(status: bytes) -> Call[Reply]:
        side: Literal["before", "after"] = "before" if route == "train" else "after"
        requests = converted_for(read_as(replies.Allocator)(status), samples, query, side)
        call = upload_call(name, route, kind, requests, None, {}, **headers)
        return replace(call, read=lambda reply: _with_warnings(read_as(kind)(reply), requests.warnings))

    if needs_converting(samples, query):
        converted_for = _converter()
        return Call("GET", path_of(name), after_converting)
    body = None if samples is None else Upload(samples, format)
    headers |= {"content-type": body.media_type} if body else {}
    return Call(
        "POST", path_of(name, route), read_as(kind), body, query, headers, repeatable=False, slow=True
    )


def _converter() -> Any:
    """Only this needs the service's readers, which the client alone does not have."""
    if not find_spec("allotment"):
        raise ModuleNotFoundError(
            "a frame, a workbook, a Parquet or zip file, or a raw export is read by the distribution "
            "`allotment`; install it too, or send what `allotment convert` prints",
            name="allotment",
        )
    return import_module("allotment.converting").converted_for


def _with_warnings(reply: Reply, more: list[str]) -> Reply:
    if isinstance(reply, dict):
        reply["warnings"][:0] = more
    elif isinstance(reply, replies.TrainingReport):
        reply.warnings[:0] = more
    elif more:  # a job that has just begun has no place for them
        warnings.warn("; ".join(more), stacklevel=1)
    return reply
