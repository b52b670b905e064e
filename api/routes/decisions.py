"""Deciding, and what follows a decision."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

from fastapi import Query, Request, Response
from starlette.types import Receive

from api.formats.schemas.fields import LARGEST_INTEGER
from api.formats.schemas.replies import (
    BatchReply,
    DecisionReply,
    HoldsReply,
    RecordedReply,
    ReleaseBatchReply,
    ReleaseReply,
    SettleBatchReply,
    SettleReply,
)
from api.formats.schemas.requests import (
    BatchBody,
    ReleaseBatchBody,
    ReleaseBody,
    RequestBody,
    SettleBatchBody,
    SettleBody,
)
from api.http import problems
from api.http.departure import departure
from api.http.openapi import FILE, body
from api.http.wire import LONG_BODY_BYTES, is_gzipped, read_body, reply
from api.routes import streaming
from api.routes.common import After, Limit, Name, allocator_router
from api.services import Services, Wired
from service.allocators.catalogue import check_can_decide
from service.core.errors import AllotmentError, Invalid
from service.core.threads import in_thread_if
from service.deciding.calls import Flags
from service.deciding.decisions import Decision
from service.deciding.settling import Released
from service.reporting import records

router = allocator_router("Decisions")

Explain = Annotated[bool, Query(description="Add the history position, the prices and each option's score.")]
Detail = Annotated[bool, Query(description="Add the balances, the time to retry and the price to quote.")]
DryRun = Annotated[bool, Query(description="Charge and record nothing.")]


async def decide_one(services: Services, name: str, sent: bytes, flags: Flags) -> Decision:
    request = await in_thread_if(len(sent) > LONG_BODY_BYTES, partial(services.decoder.request, sent))
    (slot,) = await services.decider.decide(name, [request], len(sent), flags=flags)
    if not isinstance(slot, Decision):
        raise slot
    return slot


@router.post("/{name}/decide", response_model=DecisionReply, openapi_extra=body(RequestBody))
async def decide(
    services: Wired,
    name: Name,
    request: Request,
    explain: Explain = False,
    dry_run: DryRun = False,
    detail: Detail = False,
) -> Response:
    """Choose one option, or none, and charge it. A refusal is a decision too, with `option: null`."""
    sent = await read_body(request, services.limits.body_bytes)
    return reply(await decide_one(services, name, sent, Flags(explain, dry_run, detail)))


@router.post("/{name}/decide/batch", response_model=BatchReply, openapi_extra=body(BatchBody))
async def decide_batch(
    services: Wired,
    name: Name,
    request: Request,
    explain: Explain = False,
    dry_run: DryRun = False,
    detail: Detail = False,
) -> Response:
    """Decided in order. One malformed request refuses them all; a conflict is an `error` in its own slot."""
    sent = await read_body(request, services.limits.body_bytes)
    return reply(await decide_many(services, name, sent, request.receive, Flags(explain, dry_run, detail)))


async def decide_many(
    services: Services, name: str, sent: bytes, receive: Receive, flags: Flags
) -> dict[str, Any]:
    requests = await in_thread_if(len(sent) > LONG_BODY_BYTES, partial(services.decoder.batch, sent))
    with departure(receive) as left:
        slots = await services.decider.decide(
            name,
            requests,
            len(sent),
            place="requests[{}]".format,
            flags=flags,
            has_left=left.done,
        )
    return {"decisions": with_errors(requests, slots)}


@router.post(
    "/{name}/decide/stream",
    response_class=Response,
    responses={
        200: {"description": "A decision or an error for each line.", "content": {streaming.MEDIA_TYPE: {}}}
    },
    openapi_extra={
        "requestBody": {"content": {streaming.MEDIA_TYPE: FILE, "application/octet-stream": FILE}}
    },
)
async def decide_stream(services: Wired, name: Name, request: Request, detail: Detail = False) -> Response:
    """One request a line, answered as it comes. A bad line gets an `error` line, and the rest go on."""
    is_gzipped(request)  # refuses an unknown coding while the status can still say so
    check_can_decide(await services.catalogue.fresh(name))
    return streaming.DecisionStream(services, name, request, Flags(detail=detail))


@router.get("/{name}/decisions/{id:text}", response_model=RecordedReply)
async def read_decision(
    services: Wired,
    name: Name,
    id: str,
    period: Annotated[
        int | None,
        Query(ge=1, le=LARGEST_INTEGER, description="By default the latest that has this id."),
    ] = None,
) -> Response:
    """A recorded decision, with its settlement or release."""
    return reply(await records.read_decision(services.catalogue, name, id, period))


@router.get("/{name}/decisions", response_model=HoldsReply)
async def list_holds(
    services: Wired,
    name: Name,
    held: Annotated[bool, Query(description="Must be true: only open holds can be listed.")],
    after: After = "",
    limit: Limit = 100,
) -> Response:
    """The open holds, the first to expire first."""
    if not held:
        raise Invalid("held: must be true; other decisions are read by their id")
    return reply(await records.open_holds(services.catalogue, name, after, limit))


async def end_one(services: Services, name: str, kind: type[ReleaseBody], sent: bytes) -> Released:
    asked = await in_thread_if(
        len(sent) > LONG_BODY_BYTES // 16, partial(services.decoder.ending, kind, sent)
    )
    (slot,) = await services.settler.end(name, [asked], len(sent))
    if not isinstance(slot, Released):
        raise slot
    return slot


async def _end_many(
    services: Services, name: str, kind: type[SettleBatchBody | ReleaseBatchBody], request: Request
) -> Sequence[Any]:
    sent = await read_body(request, services.limits.body_bytes)
    asked = await in_thread_if(len(sent) > LONG_BODY_BYTES, partial(services.decoder.endings, kind, sent))
    return with_errors(asked, await services.settler.end(name, asked, len(sent)))


def with_errors(asked: Sequence[Any], slots: Sequence[Any]) -> Sequence[Any]:
    if not any(issubclass(kind, AllotmentError) for kind in set(map(type, slots))):
        return slots
    return [
        {"id": each.id, "error": problems.document(slot)} if isinstance(slot, AllotmentError) else slot
        for each, slot in zip(asked, slots, strict=True)
    ]


@router.post("/{name}/settle", response_model=SettleReply, openapi_extra=body(SettleBody))
async def settle(services: Wired, name: Name, request: Request) -> Response:
    """Give a decision its final use and value, once, which confirms a hold. More than fits is overage."""
    return reply(
        await end_one(services, name, SettleBody, await read_body(request, services.limits.body_bytes))
    )


@router.post("/{name}/settle/batch", response_model=SettleBatchReply, openapi_extra=body(SettleBatchBody))
async def settle_batch(services: Wired, name: Name, request: Request) -> Response:
    """Settled in order. One that fails is an `error` in its own slot."""
    return reply({"settlements": await _end_many(services, name, SettleBatchBody, request)})


@router.post("/{name}/release", response_model=ReleaseReply, openapi_extra=body(ReleaseBody))
async def release(services: Wired, name: Name, request: Request) -> Response:
    """Give a decision's use back, once, to the period and the spans that were charged."""
    return reply(
        await end_one(services, name, ReleaseBody, await read_body(request, services.limits.body_bytes))
    )


@router.post("/{name}/release/batch", response_model=ReleaseBatchReply, openapi_extra=body(ReleaseBatchBody))
async def release_batch(services: Wired, name: Name, request: Request) -> Response:
    """Released in order. One that fails is an `error` in its own slot."""
    return reply({"releases": await _end_many(services, name, ReleaseBatchBody, request)})
