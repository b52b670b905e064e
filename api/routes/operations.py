"""Health, readiness and metrics."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from api.formats.schemas.replies import HealthReply, ReadinessReply
from api.http import metrics
from api.http.openapi import refusals
from api.http.wire import reply
from api.services import Caller, Wired
from service.reporting import gauges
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
    warnings = [*await durability.warnings(services.redis)]
    if services.keyring.fault:  # anyone may ask, so the cause is left to the log
        warnings.append("The keys file is broken, so its last good keys stay in force; see the log.")
    return reply({"status": "ok", "warnings": warnings})


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}, **refusals(401, 403)},
)
async def read_metrics(services: Wired, key: Caller) -> Response:
    """For Prometheus: the sum over this service's workers. A limited key sees only its own budgets."""
    metrics.mend_shared_files()
    budgets, keyring = None, services.keyring
    with suppress(StorageError):
        budgets = await gauges.budgets(services.catalogue, key.may_touch, metrics.MOST_ALLOCATORS)
    is_good = not keyring.fault if keyring.file else None
    text = await asyncio.to_thread(metrics.exposition, budgets, is_good, with_totals=key.has_every_allocator)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
