"""What an allocator has learned from live traffic."""

from fastapi import Response

from api.formats.schemas.learning import LearningReply
from api.http.wire import reply
from api.routes.common import Name, allocator_router
from api.routes.streaming import MEDIA_TYPE
from api.services import Wired
from service.refit_jobs import reading

router = allocator_router("Learning")


@router.get("/{name}/learning", response_model=LearningReply)
async def read_learning(services: Wired, name: Name) -> Response:
    """Live traffic against the forecast, and the latest refits."""
    return reply(await reading.describe(services.catalogue, services.refitter, name))


@router.get(
    "/{name}/samples",
    response_class=Response,
    responses={200: {"description": "A request on each line, without its id.", "content": {MEDIA_TYPE: {}}}},
)
async def read_samples(services: Wired, name: Name) -> Response:
    """The live requests that `learn` has kept, in the form that `/train` and a backtest take."""
    return Response(await reading.kept_samples(services.catalogue, name), media_type=MEDIA_TYPE)
