"""What the routes under one allocator share."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Request, params
from fastapi.dependencies.utils import get_flat_params
from starlette.convertors import PathConvertor, register_url_convertor

from api.http.openapi import refusals
from service.core.errors import Invalid, choices, quoted

NAME_PATTERN = "[A-Za-z0-9._-]{1,64}"

Name = Annotated[str, Path(pattern=f"^{NAME_PATTERN}$", description="The allocator's name.")]
After = Annotated[str, Query(max_length=4_000, description="The `next` of the page before.")]
Limit = Annotated[int, Query(ge=1, le=1000)]


class _AnyText(PathConvertor):
    regex = r"[\s\S]*"  # an id or a resource's name may hold line ends


register_url_convertor("text", _AnyText())


def allocator_router(tag: str) -> APIRouter:
    return APIRouter(
        prefix="/v1/allocators",
        tags=[tag],
        responses=refusals(401, 403, 404, 409, 413, 422, 503),
        dependencies=[Depends(_refuse_unknown_parameters)],
    )


async def _refuse_unknown_parameters(request: Request) -> None:
    """A flag that was ignored, such as a misspelt `dry_run`, would let a call do what its caller forbade."""
    if request.method == "GET" or not request.scope["query_string"]:
        return
    declared = get_flat_params(request.scope["route"].dependant)
    known = [each.alias for each in declared if not isinstance(each.field_info, params.Path | params.Header)]
    for name in request.query_params:
        if name not in known:
            raise Invalid(f"unknown query parameter {quoted(name)}; {choices(name, known, 'parameters')}")
        if len(set(request.query_params.getlist(name))) > 1:
            raise Invalid(f"{name}: is given twice, with different values; give it once")
