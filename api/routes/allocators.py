"""An allocator's life cycle and status."""

from typing import Annotated

from fastapi import Query, Request, Response
from msgspec import UNSET

from api.formats.schemas.replies import (
    AllocatorList,
    AllocatorReply,
    CreditReply,
    ResourcesReply,
    ResourceStatus,
)
from api.formats.schemas.requests import CreditBody, PeriodBody
from api.formats.schemas.specs import PatchBody, SpecBody
from api.http.openapi import body
from api.http.wire import read_model, read_no_fields, reply
from api.routes.common import After, Limit, Name, allocator_router
from api.services import Caller, Wired
from service.allocators import lifecycle
from service.allocators.patching import Patch
from service.core.amounts import rounded
from service.core.threads import MANY_RESOURCES, in_thread_if
from service.deciding import credits
from service.reporting import resources, status

router = allocator_router("Allocators")


@router.get("", response_model=AllocatorList)
async def list_allocators(
    services: Wired, key: Caller, after: str = "", limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Response:
    """Those that the key may touch, in order of name."""
    return reply(await status.list_allocators(services.catalogue, after, limit, key.may_touch))


@router.put(
    "/{name}",
    response_model=AllocatorReply,
    responses={201: {"model": AllocatorReply, "description": "Created."}},
    openapi_extra=body(SpecBody),
)
async def create_allocator(services: Wired, name: Name, request: Request) -> Response:
    """The same spec again is 200, and another spec is 409."""
    stated = await read_model(request, SpecBody, services.limits)
    spec = await in_thread_if(len(stated.resources) > MANY_RESOURCES, stated.to_spec)
    created = await lifecycle.create(
        services.catalogue,
        name,
        spec,
        lambda: stated.to_spec(members_inherit=False),
        seed_stated=stated.seed is not None,
    )
    return reply(await status.describe(services.catalogue, name), 201 if created else 200)


@router.get("/{name}", response_model=AllocatorReply)
async def read_allocator(services: Wired, name: Name) -> Response:
    """The spec, the training report and the current period's ledger."""
    return reply(await status.describe(services.catalogue, name))


@router.patch("/{name}", response_model=AllocatorReply, openapi_extra=body(PatchBody))
async def amend_allocator(services: Wired, name: Name, request: Request) -> Response:
    """Change limits, the horizon, `learn` or the journal, add resources, or top some up. Spend is kept."""
    asked = await read_model(request, PatchBody, services.limits)
    extras = {
        key: rounded(each.extra or 0)
        for key, each in asked.resources.items()
        if each and "extra" in each.model_fields_set
    }
    changes = {
        key: each.stated() if each else None
        for key, each in asked.resources.items()
        if not each or each.model_fields_set != {"extra"}
    }
    admission = asked.admission.to_admission() if asked.admission else None
    admission_if_stated = admission if "admission" in asked.model_fields_set else UNSET
    patch = Patch(
        asked.horizon,
        asked.learn,
        changes,
        extras,
        asked.now,
        asked.journal_entries,
        admission_if_stated,
        asked.as_sent(),
    )
    await lifecycle.amend(services.catalogue, name, patch, services.limits)
    return reply(await status.describe(services.catalogue, name))


@router.delete("/{name}", status_code=204)
async def delete_allocator(services: Wired, name: Name, request: Request) -> Response:
    """Remove it with its policy, ledger and decisions."""
    await read_no_fields(request, services.limits)
    await lifecycle.delete(services.catalogue, name)
    return Response(status_code=204)


@router.post("/{name}/periods", response_model=AllocatorReply, openapi_extra=body(PeriodBody))
async def start_period(services: Wired, name: Name, request: Request) -> Response:
    """Start the next period with fresh budgets and the same policy. Repeating it changes nothing."""
    asked = await read_model(request, PeriodBody, services.limits)
    await lifecycle.start_period(services.catalogue, name, asked.period)
    services.refitter.wake(name)
    return reply(await status.describe(services.catalogue, name))


@router.post("/{name}/credits", response_model=CreditReply, openapi_extra=body(CreditBody))
async def add_credit(services: Wired, name: Name, request: Request) -> Response:
    """Add to what a resource or a member may use, until its next reset. Each id counts once."""
    asked = await read_model(request, CreditBody, services.limits)
    (nonce,) = services.decider.nonces.take()
    return reply(
        await credits.credit(
            services.catalogue, name, asked.id, asked.resource, asked.amount, nonce, services.limits.members
        )
    )


@router.get("/{name}/resources", response_model=ResourcesReply)
async def read_resources(
    services: Wired,
    name: Name,
    progress: Annotated[
        float | None,
        Query(ge=0, le=1, description="Default: the clock's, the latest request's, or by count."),
    ] = None,
    family: Annotated[
        str | None, Query(description="List this family's members in use, such as `user`.")
    ] = None,
    after: After = "",
    limit: Limit = 100,
) -> Response:
    """Each declared resource's spend against plan, and its price. Or a page of a family's members."""
    if family is None:
        return reply(await resources.spend_against_plan(services.catalogue, name, progress))
    return reply(await resources.members(services.catalogue, name, family, after, limit))


@router.get("/{name}/resources/{resource:text}", response_model=ResourceStatus)
async def read_resource(services: Wired, name: Name, resource: str) -> Response:
    """One resource, or one member of a family."""
    return reply(await resources.one_resource(services.catalogue, name, resource))
