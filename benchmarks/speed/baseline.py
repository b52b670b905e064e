"""What a user would otherwise write: a typed route that makes one check with `limits`."""

import os
from typing import Annotated

from fastapi import FastAPI, Header, Response
from limits import RateLimitItemPerDay, RateLimitItemPerHour
from limits.aio.storage import RedisStorage
from limits.aio.strategies import FixedWindowRateLimiter, MovingWindowRateLimiter
from pydantic import BaseModel


class Option(BaseModel):
    id: str
    value: float = 0
    use: dict[str, float] = {}


class Request(BaseModel):
    options: list[Option]


class Decision(BaseModel):
    option: str | None


def create_app() -> FastAPI:
    url = os.environ["ALLOTMENT_REDIS_URL"].replace("unix://", "async+redis+unix://")
    storage = RedisStorage(url, implementation="redispy")
    limiter, moving = FixedWindowRateLimiter(storage), MovingWindowRateLimiter(storage)
    for_each_user = RateLimitItemPerHour(500, 5)
    limit, app = RateLimitItemPerDay(10**9), FastAPI()

    @app.post("/check/{name}")
    async def check(name: str, request: Request) -> Decision:
        return Decision(option=request.options[0].id if await limiter.hit(limit, name) else None)

    @app.post("/moving")
    async def check_moving(request: Request) -> Decision:
        *_, user = request.options[0].use
        return Decision(option=request.options[0].id if await moving.hit(for_each_user, user) else None)

    by_kind = {
        "fixed": (limiter, limit),
        "moving": (moving, for_each_user),
        "spent": (limiter, RateLimitItemPerDay(0)),
    }

    @app.get("/admit/{kind}")
    async def admit(kind: str, x_user: Annotated[str, Header()]) -> Response:
        strategy, item = by_kind[kind]
        return Response(status_code=200 if await strategy.hit(item, x_user) else 429)

    return app
