"""What the routes under one allocator share."""

from typing import Annotated

from fastapi import APIRouter, Path

from api.http.openapi import refusals

NAME_PATTERN = "[A-Za-z0-9._-]{1,64}"

Name = Annotated[str, Path(pattern=f"^{NAME_PATTERN}$", description="The allocator's name.")]


def allocator_router(tag: str) -> APIRouter:
    return APIRouter(
        prefix="/v1/allocators", tags=[tag], responses=refusals(401, 403, 404, 409, 413, 422, 503)
    )
