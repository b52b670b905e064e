"""Pricing queries and posted prices."""

from fastapi import Request, Response

from api.formats.schemas.replies import PurchaseReply, QueryReply, QuoteReply
from api.formats.schemas.requests import AnswerBody, PurchaseBody, QuoteBody, SurveyBody
from api.http import metrics
from api.http.openapi import body
from api.http.wire import read_model, reply
from api.routes.common import Name, allocator_router
from api.services import Wired
from service.core.errors import Invalid, TooLarge
from service.deciding import quotes
from service.jobs import surveys

router = allocator_router("Posted prices")


@router.post("/{name}/surveys", response_model=QueryReply, openapi_extra=body(SurveyBody))
async def begin_survey(services: Wired, name: Name, request: Request) -> Response:
    """Train from one price query for each sample. Replaces any open survey, and gives the first query."""
    asked = await read_model(request, SurveyBody, services.limits, more_items=services.limits.samples)
    if (asked.samples is None) == (asked.t is None):
        raise Invalid("give either `samples` or `t`")
    samples = asked.samples or len(asked.t or ())
    if samples > services.limits.samples:
        raise TooLarge(f"samples: the limit is {services.limits.samples}")
    return reply(await surveys.begin(services.catalogue, name, samples, asked.t))


@router.get("/{name}/surveys/{id}", response_model=QueryReply)
async def read_survey(services: Wired, name: Name, id: str) -> Response:
    """The query that awaits its answer."""
    return reply(await surveys.pending(services.catalogue, name, id))


@router.post("/{name}/surveys/{id}/answers", response_model=QueryReply, openapi_extra=body(AnswerBody))
async def answer_survey(services: Wired, name: Name, id: str, request: Request) -> Response:
    """Gives the next query. The last answer publishes the policy, and a repeated answer is harmless."""
    answer = await read_model(request, AnswerBody, services.limits)
    return reply(await surveys.answer(services.catalogue, name, id, answer.step, answer.use))


@router.post("/{name}/quotes", response_model=QuoteReply, openapi_extra=body(QuoteBody))
async def quote(services: Wired, name: Name, request: Request) -> Response:
    """Posted prices, before the buyer shows anything. The same id gets the same prices."""
    asked = await read_model(request, QuoteBody, services.limits)
    return reply(await quotes.quote(services.catalogue, name, asked.id, asked.t, asked.progress))


@router.post("/{name}/purchases", response_model=PurchaseReply, openapi_extra=body(PurchaseBody))
async def purchase(services: Wired, name: Name, request: Request) -> Response:
    """Buy at a quote's prices, through the same ledger as any decision."""
    asked = await read_model(request, PurchaseBody, services.limits)
    (nonce,) = services.decider.nonces.take()
    decision = await quotes.purchase(
        services.catalogue, name, asked.id, asked.use, nonce, services.limits.members
    )
    metrics.count_decision(decision["replayed"] or decision["reason"])
    return reply(decision)
