"""The app factory."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.types import ASGIApp

from api import page
from api.gate import Gate
from api.http import metrics, openapi, problems
from api.process.settings import settings_from
from api.routes import admitting, allocators, decisions, history, learning, operations, pricing, training
from api.services import Services
from service.jobs.processes import when_parent_dies
from storage import durability
from storage.connection import Connection

_CHECK_SECONDS = 1

log = logging.getLogger("allotment.storage")


def create_app() -> ASGIApp:
    """One worker, set up by the ALLOTMENT_* variables. `allotment serve` fills in the Redis URL."""
    settings = settings_from(os.environ)
    if not settings.redis_url:
        raise RuntimeError("set ALLOTMENT_REDIS_URL, or start the service with `allotment serve`")
    app = create_routes()
    services = app.state.services = Services(settings, settings.redis_url)
    return Gate(app, services, settings)


def create_routes() -> FastAPI:
    app = FastAPIOffline(
        title="Allotment",
        summary="Online allocation decisions, trained on a few samples.",
        version=version("allotment"),
        lifespan=_lifespan,
        redoc_url=None,
        static_url="/docs-assets",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
    )
    for module in (decisions, admitting, allocators, history, training, learning, pricing, operations, page):
        app.include_router(module.router)
    problems.install(app)
    openapi.install(app)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    # An orphan would keep the port, and so keep the service from being started again.
    when_parent_dies(lambda: os.kill(os.getpid(), signal.SIGTERM))
    gc.freeze()  # or every full collection walks all that the imports made, and shows in the latency
    gc.set_threshold(20_000)  # a batch makes thousands of lists, and none is in a cycle
    services: Services = app.state.services
    chores = [asyncio.create_task(chore) for chore in (_warn_about(services.redis), _watch_files(services))]
    yield
    for chore in chores:
        chore.cancel()
    await services.close()


async def _warn_about(redis: Connection) -> None:
    for warning in await durability.first_warnings(redis, log.warning):
        log.warning(warning)


async def _watch_files(services: Services) -> None:
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        services.keyring.read_again()  # for an idle worker, and a change too quick for the file's times
        metrics.mend_shared_files()
