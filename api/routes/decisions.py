"""Deciding, and what follows a decision."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from api.formats.schemas.fields import LARGEST_INTEGER
from api.formats.schemas.replies import BatchReply, DecisionReply, RecordedReply, ReleaseReply, SettleReply
from api.formats.schemas.requests import BatchBody, ReleaseBody, RequestBody, SettleBody
from api.http import metrics, problems
from api.http.departure import departure
from api.http.openapi import FILE, body
from api.http.wire import LONG_BODY_BYTES, is_gzipped, read_body, read_model, reply
from api.routes import streaming
from api.routes.common import Name, allocator_router
from api.services import Services, Wired
from service.allocators.catalogue import check_can_decide
from service.core.threads import in_thread_if
from service.deciding import settling
from service.deciding.decisions import Decision

router = allocator_router("Decisions")

Explain = Annotated[bool, Query(description="Add the history position, the prices and each option's score.")]
DryRun = Annotated[bool, Query(description="Charge and record nothing.")]


class _AnyText(PathConvertor):
    regex = r"[\s\S]*"  # an id may hold line ends


register_url_convertor("text", _AnyText())


async def decide_one(
    services: Services, name: str, sent: bytes, explain: bool = False, dry_run: bool = False
) -> Decision:
    request = await in_thread_if(len(sent) > LONG_BODY_BYTES, partial(services.decoder.request, sent))
    (slot,) = await services.decider.decide(name, [request], len(sent), explain=explain, dry_run=dry_run)
    if not isinstance(slot, Decision):
        raise slot
    return slot


@router.post("/{name}/decide", response_model=DecisionReply, openapi_extra=body(RequestBody))
async def decide(
    services: Wired, name: Name, request: Request, explain: Explain = False, dry_run: DryRun = False
) -> Response:
    """Choose one option, or none, and charge it. A refusal is a decision too, with `option: null`."""
    sent = await read_body(request, services.limits.body_bytes)
    decision = await decide_one(services, name, sent, explain, dry_run)
    if not dry_run:
        metrics.count_decisions([decision])
    return reply(decision)


@router.post("/{name}/decide/batch", response_model=BatchReply, openapi_extra=body(BatchBody))
async def decide_batch(
    services: Wired, name: Name, request: Request, explain: Explain = False, dry_run: DryRun = False
) -> Response:
    """Decided in order. One malformed request refuses them all; a conflict is an `error` in its own slot."""
    sent = await read_body(request, services.limits.body_bytes)
    requests = await in_thread_if(len(sent) > LONG_BODY_BYTES, partial(services.decoder.batch, sent))
    with departure(request) as left:
        slots = await services.decider.decide(
            name,
            requests,
            len(sent),
            place="requests[{}]".format,
            explain=explain,
            dry_run=dry_run,
            has_left=left.done,
        )
    if not dry_run:
        metrics.count_decisions(slots)
    decisions = [
        slot if isinstance(slot, Decision) else {"id": asked.id, "error": problems.document(slot)}
        for asked, slot in zip(requests, slots, strict=True)
    ]
    return reply({"decisions": decisions})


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
async def decide_stream(services: Wired, name: Name, request: Request) -> Response:
    """One request a line, answered as it comes. A bad line gets an `error` line, and the rest go on."""
    is_gzipped(request)  # refuses an unknown coding while the status can still say so
    check_can_decide(await services.catalogue.fresh(name))
    return streaming.DecisionStream(services, name, request)


@router.get("/{name}/decisions/{id:text}", response_model=RecordedReply)
async def read_decision(
    services: Wired,
    name: Name,
    id: str,
    period: Annotated[
        int | None,
        Query(ge=1, le=LARGEST_INTEGER, description="By default the current one, then the one before."),
    ] = None,
) -> Response:
    """A recorded decision, with its settlement or release."""
    return reply(await settling.read_decision(services.catalogue, name, id, period))


@router.post("/{name}/settle", response_model=SettleReply, openapi_extra=body(SettleBody))
async def settle(services: Wired, name: Name, request: Request) -> Response:
    """Replace a decision's estimated use by the actual one, once. More than fits is reported as overage."""
    asked = await read_model(request, SettleBody, services.limits)
    (nonce,) = services.decider.nonces.take()
    return reply(await settling.settle(services.catalogue, name, asked.id, asked.period, asked.use, nonce))


@router.post("/{name}/release", response_model=ReleaseReply, openapi_extra=body(ReleaseBody))
async def release(services: Wired, name: Name, request: Request) -> Response:
    """Give a decision's use back, once, to the period that was charged."""
    asked = await read_model(request, ReleaseBody, services.limits)
    (nonce,) = services.decider.nonces.take()
    return reply(await settling.release(services.catalogue, name, asked.id, asked.period, nonce))
