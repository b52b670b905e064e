"""One call as data, and what to make of each answer to it. Nothing here does I/O."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from .bodies import Upload
from .replies import ApiError, Problem

Reply = TypeVar("Reply")
Answer = httpx.Response | httpx.RequestError

FIRST_WAIT_SECONDS = 0.1
LONGEST_WAIT_SECONDS = 10.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_LOST_BY_A_GATEWAY = (502, 504)


@dataclass(frozen=True)
class Wait:
    seconds: float


@dataclass(frozen=True)
class Call(Generic[Reply]):
    method: str
    path: str
    read: Callable[[bytes], "Reply | Call[Reply]"]  # or the call that must follow this one
    body: bytes | Upload | None = None
    query: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    ids: tuple[str, ...] = ()
    repeatable: bool = True  # running it twice has the effect of running it once
    slow: bool = False  # its answer takes as long as the work does
    charges_blindly: bool = False  # it has no id, and even after a 503 it may have been charged
    read_head: Callable[[httpx.Response], Reply | None] | None = None  # for a reply that is in the headers
    # Makes a reply from an outage's error, or from a reply with such errors in it; True lets calls through.
    in_outage: Callable[[Any, bool], Reply] | None = None
    key_header: str | None = None  # where the key goes, if the route does not read Authorization

    def conclude(
        self, answer: Answer, attempt: int, retries: int, seconds_left: float = math.inf
    ) -> "Reply | Call[Reply] | Wait":
        """The reply, the next call, or how long to wait before another attempt. Raises ApiError."""
        asked = answer.headers.get("retry-after", "") if isinstance(answer, httpx.Response) else ""
        wait = _wait(attempt, asked)
        can_resend = not isinstance(self.body, Upload) or self.body.rewinds
        may_retry = attempt < retries and wait.seconds < seconds_left and can_resend
        if isinstance(answer, httpx.RequestError):
            if may_retry and (self.repeatable or isinstance(answer, _NEVER_SENT)):
                return wait
            cause = str(answer) or type(answer).__name__
            detail = f"no answer from {answer.request.url.netloc.decode()}: {cause}"
            raise ApiError("unreachable", detail, None, self.ids) from answer
        status = answer.status_code
        may_have_run = status in _LOST_BY_A_GATEWAY or (status == 503 and self.charges_blindly)
        if may_retry and status in (503, *_LOST_BY_A_GATEWAY) and (self.repeatable or not may_have_run):
            return wait
        if self.read_head and (from_head := self.read_head(answer)) is not None:
            return from_head
        try:
            if not answer.is_success:
                raise msgspec.json.decode(answer.content, type=Problem).exception(self.ids)
            reply = self.read(answer.content)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            detail = f"{answer.url.netloc.decode()} answered {status}, but not as Allotment does: {error}"
            raise ApiError("unexpected_reply", detail, status, self.ids) from None
        # A batch or stream may fail in part. What was decided replays when it is sent again.
        slots = reply if isinstance(reply, list) else []
        if may_retry and any(isinstance(slot, ApiError) and slot.status == 503 for slot in slots):
            return wait
        return reply


def _wait(attempt: int, retry_after: str = "") -> Wait:
    """Doubling, and spread out so that clients do not all come back at once."""
    backoff_seconds = FIRST_WAIT_SECONDS * 2 ** min(attempt, 10) * random.uniform(0.5, 1)
    asked_seconds = float(retry_after) if retry_after.isdecimal() else 0.0
    return Wait(min(asked_seconds + backoff_seconds, LONGEST_WAIT_SECONDS))


def path_of(*segments: str | int) -> str:
    # Dots are escaped too, or httpx would resolve the id ".." as a step up.
    return "/".join(
        [
            "/v1/allocators",
            *(quote(str(part), safe="", errors="surrogatepass").replace(".", "%2E") for part in segments),
        ]
    )


def read_as(kind: type[Reply]) -> Callable[[bytes], Reply]:
    return partial(msgspec.json.decode, type=kind)
