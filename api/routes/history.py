"""What was spent, on whom, and who did it."""

from typing import Annotated

from fastapi import Query, Response

from api.formats.schemas.history import EventsReply, UsageReply
from api.http.openapi import refusals
from api.http.wire import reply
from api.routes.common import After, Limit, Name, allocator_router
from api.services import Wired
from service.reporting import events, usage

router = allocator_router("History")

_TIME = "A day, an ISO 8601 time or seconds since 1970. Without an offset it is the allocator's local time."


@router.get("/{name}/usage", response_model=UsageReply)
async def read_usage(
    services: Wired,
    name: Name,
    every: usage.Every = "day",
    since: Annotated[str | None, Query(alias="from", description=_TIME)] = None,
    until: Annotated[str | None, Query(description="Likewise. A span that starts then is left out.")] = None,
) -> Response:
    """Decisions, value and use by the local calendar. It outlives resets and periods."""
    return reply(await usage.read_usage(services.catalogue, name, every, since, until))


@router.get("/{name}/events", response_model=EventsReply, responses=refusals(410))
async def read_events(services: Wired, name: Name, after: After = "", limit: Limit = 100) -> Response:
    """The journal, which `journal_entries` turns on. A reader who has fallen behind it gets 410."""
    return reply(await events.read_events(services.catalogue, name, after, limit))
