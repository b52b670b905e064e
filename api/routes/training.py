"""Training on samples, and looking back at it."""

from contextlib import ExitStack
from typing import Annotated, Any

from fastapi import Header, Query, Request, Response

from api.formats.readers import ReadOptions
from api.formats.schemas.backtests import BacktestReply
from api.formats.schemas.fields import LARGEST_INTEGER
from api.formats.schemas.replies import HistoryReply, TrainingJob, TrainingReport
from api.formats.schemas.requests import BacktestBody, SamplesBody
from api.http import problems
from api.http.departure import unless_abandoned
from api.http.openapi import FILE, body, refusals
from api.http.wire import reply
from api.routes import uploads
from api.routes.common import Name, allocator_router
from api.services import Wired
from service.allocators.catalogue import training_of
from service.core.errors import Invalid
from service.jobs import backtesting
from service.jobs.scratch import Scratch
from service.jobs.training import Job
from service.reporting.history import history_page

router = allocator_router("Training")

_AS_FILES = {"application/x-ndjson": FILE, "text/csv": FILE}

Options = Annotated[ReadOptions, Query()]


@router.post(
    "/{name}/train",
    response_model=TrainingReport,
    responses={
        202: {"model": TrainingJob, "description": "Started; `Location` reports progress."},
        **refusals(415),
    },
    openapi_extra=body(SamplesBody, required=False, also=_AS_FILES),
)
async def train(
    services: Wired,
    name: Name,
    request: Request,
    options: Options,
    prefer: Annotated[str, Header(description="`respond-async` answers 202 without waiting.")] = "",
) -> Response:
    """Answers once the new policy serves. Spend is kept. An empty body trains on the stored samples again."""
    await services.catalogue.fresh(name)  # an unknown name should not cost an upload
    with ExitStack() as cleanup:
        upload = await uploads.receive(
            request, cleanup.enter_context(Scratch()), "samples", options, services.limits
        )
        if "respond-async" not in prefer.lower():
            return reply(await services.trainer.train(name, upload))
        job = await services.trainer.start_job(name, upload, cleanup)
    location = f"{request.scope['root_path']}/v1/allocators/{name}/trainings/{job.id}"
    headers = {"Location": location, "Preference-Applied": "respond-async"}
    return reply(_described(job), 202, headers)


@router.get("/{name}/trainings/{id}", response_model=TrainingJob)
async def read_training(services: Wired, name: Name, id: str) -> Response:
    """The progress of an asynchronous training, then its report or error."""
    return reply(_described(await services.trainer.find_job(name, id)))


@router.get("/{name}/history", response_model=HistoryReply)
async def read_history(
    services: Wired,
    name: Name,
    offset: Annotated[int, Query(ge=0, le=LARGEST_INTEGER, description="The first position.")] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """The simulation over the shuffled samples."""
    return reply(await history_page(services.catalogue, name, offset, limit))


@router.post(
    "/{name}/backtest",
    response_model=BacktestReply,
    responses=refusals(415),
    openapi_extra=body(BacktestBody, also=_AS_FILES),
)
async def backtest(services: Wired, name: Name, request: Request, options: Options) -> Response:
    """What each mode and rival would earn on these requests, from the stored samples. Charges nothing."""
    training_of(await services.catalogue.fresh(name))
    with Scratch() as scratch:
        live = await uploads.receive(request, scratch, "requests", options, services.limits)
        if live is None:
            raise Invalid("requests: the body is empty; send at least one")
        work = backtesting.backtest(services.catalogue, services.children, name, live)
        return reply(await unless_abandoned(request, work))


def _described(job: Job) -> dict[str, Any]:
    return vars(job) | {"error": job.error and problems.document(job.error)}
