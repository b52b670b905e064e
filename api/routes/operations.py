"""Health, readiness and metrics."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from api.formats.schemas.replies import HealthReply, ReadinessReply
from api.http import metrics
from api.http.openapi import refusals
from api.http.wire import reply
from api.services import Wired
from service.reporting import resources
from storage import durability
from storage.errors import StorageError

router = APIRouter(tags=["Operations"])


@router.get("/healthz", response_model=HealthReply)
async def health() -> Response:
    """The worker is alive. Does not ask Redis."""
    return reply({"status": "ok"})


@router.get("/readyz", response_model=ReadinessReply, responses=refusals(503))
async def readiness(services: Wired) -> Response:
    """Redis answers."""
    return reply({"status": "ok", "warnings": await durability.warnings(services.redis)})


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **refusals(401, 403)},
)
async def read_metrics(services: Wired) -> Response:
    """For Prometheus: the sum over this service's workers."""
    metrics.mend_shared_files()
    budget_use = None
    with suppress(StorageError):
        budget_use = await resources.budget_use(services.catalogue, metrics.MOST_ALLOCATORS)
    return Response(
        await asyncio.to_thread(metrics.exposition, budget_use), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )
