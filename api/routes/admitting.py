"""A proxy's check: may this call pass? The gate brings every method, and each path below, to one route."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from fastapi import Request, Response

from api.http import problems
from api.http.openapi import refusals
from api.http.problems import NotAdmitted
from api.routes.common import NAME_PATTERN, Name, allocator_router
from api.services import Wired
from service.core.admission import Headers, UnfitHeader
from service.deciding.decisions import Decision

router = allocator_router("Decisions")

# Of a decoded path, or of a URL as it was sent.
ADMIT_PATH = re.compile(rf"(/v1/allocators/({NAME_PATTERN})/admit)(?:[/?].*)?", re.DOTALL)

_WHY = {
    "exhausted": "a limit has been reached",
    "priced_out": "what is left is kept for calls of more value",
    "stopped": "no more calls are taken in this period",
}
_TEXT = {"schema": {"type": "string"}}
_OF_A_DECISION = {
    "Allotment-Id": _TEXT | {"description": "The decision's id, by which it can be read or settled."},
    "Allotment-Reason": _TEXT | {"description": "The decision's reason."},
}
_RETRY_AFTER = {"Retry-After": {"schema": {"type": "integer"}, "description": "In seconds, where known."}}
_AS_403 = "`403` answers 403 in place of 400 and 429, as nginx needs. `Allotment-Status` then has the status."


class Answer(NamedTuple):
    status: int
    headers: list[tuple[bytes, bytes]]
    body: bytes


@router.post(
    "/{name}/admit",
    response_class=Response,
    responses={
        200: {"description": "Let the call pass. It has been charged.", "headers": _OF_A_DECISION},
        **refusals(400),
        429: refusals(429)[429] | {"headers": _OF_A_DECISION | _RETRY_AFTER},
    },
    openapi_extra={
        "security": [{"proxy_key": []}, {}],
        "parameters": [{"name": "Allotment-Refusal-Status", "in": "header", "description": _AS_403} | _TEXT],
    },
)
async def admit(services: Wired, name: Name, request: Request) -> Response:
    """Decide the request that the spec's `admission` makes of this call's headers.

    Any method, and any path below this one, does the same. The query and the body are ignored.
    """
    headers = once_each(request.scope["headers"])
    outcome: Decision | Exception
    try:
        (outcome,) = await services.admitter.admit(name, headers)
    except Exception as error:
        outcome = error
    answer = answer_to(headers, outcome)
    response = Response(answer.body, answer.status)
    response.raw_headers = answer.headers
    return response


def once_each(sent: Sequence[tuple[bytes, bytes]]) -> Headers:
    """Of a repeated header, the proxy and the application behind it might each believe another."""
    headers: dict[bytes, bytes | None] = dict(sent)
    if len(headers) < len(sent):
        headers |= {name: None for name, count in Counter(name for name, _ in sent).items() if count > 1}
    return headers


def answer_to(headers: Headers, outcome: Decision | BaseException) -> Answer:
    """A proxy may show a refusal to the end user, and reuses a connection best after an empty body."""
    more = [(b"cache-control", b"no-store")]
    if isinstance(outcome, Decision):
        more += [(b"allotment-id", outcome.id.encode()), (b"allotment-reason", outcome.reason.encode())]
        if outcome.option is not None:
            return Answer(200, [(b"content-length", b"0"), *more], b"")
        if isinstance(seconds := outcome.retry_after_seconds, int | float):
            more.append((b"retry-after", b"%d" % max(math.ceil(seconds), 1)))
        problem = _refusal(outcome.reason)
    else:
        problem = problems.response(outcome)
    status = problem.status_code
    if isinstance(outcome, Decision | UnfitHeader) and headers.get(b"allotment-refusal-status") == b"403":
        more.append((b"allotment-status", b"%d" % status))
        status = 403
    return Answer(status, problem.raw_headers + more, bytes(problem.body))


@cache
def _refusal(reason: str) -> Response:
    return problems.response(NotAdmitted(_WHY[reason], reason))
