"""What a user would otherwise write: a typed route that makes one check with `limits`."""

import os

from fastapi import FastAPI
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

    return app
