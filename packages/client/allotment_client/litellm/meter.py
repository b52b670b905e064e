"""A hold for each attempt at a provider, and its end, which outlasts an outage of the service."""

import asyncio
import math
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import Client
from ..bodies import new_id
from ..outages import is_outage, logger
from ..replies import OUTAGE, ApiError, Decision
from .bounds import Bound
from .settings import Caller, Cost, Denied, Settings

KEEP_TRYING_SECONDS = 3_600.0
PAUSE_SECONDS = 1.0
MOST_UNRECORDED = 100_000
_THREADS = 4
# An OpenAI client waits for no longer, and would retry at once in vain.
_LONGEST_RETRY_SECONDS = 60


class Offer(NamedTuple):
    value: float
    bound: Bound


@dataclass
class Attempt:
    caller: Caller
    request: dict[str, Any]
    model: str
    offer: Offer
    reason: str = OUTAGE  # until the service has answered

    @property
    def id(self) -> str:
        return str(self.request["id"])

    @property
    def headers(self) -> dict[str, str]:
        return {"allotment-id": self.id, "allotment-reason": self.reason}


class Meter:
    """It calls the service from threads. In a burst the proxy's event loop lags by seconds, and a deadline
    that was kept there would take the burst for an outage."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._client = Client(settings.url, settings.key, deadline_seconds=settings.deadline_seconds)
        self._deciding, self._recording = ThreadPoolExecutor(_THREADS), ThreadPoolExecutor(_THREADS)
        self._outage: tuple[float, ApiError] | None = None  # when the latest decision failed, and why
        self._unrecorded: set[asyncio.Task[None]] = set()
        self._turn_to_retry = asyncio.Lock()

    async def hold(self, caller: Caller, offers: Mapping[str, Offer]) -> Attempt:
        """For one of these models. Raises Denied."""
        options = [self._option(caller, model, each.value, each.bound.cost) for model, each in offers.items()]
        request = {"id": new_id(), "options": options, "hold_seconds": self._settings.hold_seconds}
        best = max(offers, key=lambda model: offers[model].value)
        attempt, loop = Attempt(caller, request, best, offers[best]), asyncio.get_running_loop()
        try:
            decision = await loop.run_in_executor(self._deciding, self._decide, request, time.monotonic())
        except asyncio.CancelledError:
            self.end(attempt, None)
            raise
        except ApiError as error:
            logger.error("Allotment did not decide the call %s: %s", attempt.id, error)
            if not is_outage(error):
                message = f"This proxy's budget is set up wrongly: {error.code}."
                raise Denied(500, "server_error", message) from None
            if self._settings.on_outage == "allow":
                return attempt
            if error.ids:  # it was sent
                self.end(attempt, None)
            message = "This proxy's budget cannot be reached. Try again soon."
            raise Denied(503, "server_error", message, attempt.headers) from None
        attempt.reason = decision.reason
        if decision.option is None or decision.released:
            raise _refusal(decision, attempt.headers)
        attempt.model, attempt.offer = decision.option, offers[decision.option]
        return attempt

    def _decide(self, request: dict[str, Any], asked_at: float) -> Decision:
        """Waiting for a thread is no outage, but an outage ends the wait for all."""
        if (outage := self._outage) and outage[0] > asked_at:
            raise ApiError(outage[1].code, outage[1].detail, outage[1].status)
        try:
            decision = self._client.decide(self._settings.allocator, request, detail=True)
        except ApiError as error:
            self._outage = (time.monotonic(), error) if is_outage(error) else None
            raise
        self._outage = None
        return decision

    def end(self, attempt: Attempt, cost: Cost | None) -> "asyncio.Task[None] | None":
        """Settles at that cost, or releases. It goes on in the background."""
        if len(self._unrecorded) >= MOST_UNRECORDED:
            logger.error("the call %s is not recorded, at %s: too many wait for Allotment", attempt.id, cost)
            return None
        task = asyncio.create_task(self._keep_recording(attempt, cost))
        self._unrecorded.add(task)
        task.add_done_callback(self._unrecorded.discard)
        return task

    async def _keep_recording(self, attempt: Attempt, cost: Cost | None) -> None:
        give_up_at = time.monotonic() + KEEP_TRYING_SECONDS

        async def is_over() -> bool:
            try:
                await asyncio.get_running_loop().run_in_executor(self._recording, self._record, attempt, cost)
            except ApiError as error:
                if is_outage(error) and time.monotonic() < give_up_at:
                    return False
                logger.error("the call %s is not recorded, at %s: %s", attempt.id, cost, error)
            return True

        if not await is_over():
            async with self._turn_to_retry:
                while not await is_over():  # noqa: ASYNC110, since only trying shows that the service is back
                    await asyncio.sleep(PAUSE_SECONDS)

    def _record(self, attempt: Attempt, cost: Cost | None) -> None:
        """Repeating it is harmless."""
        name = self._settings.allocator
        # A request that got no answer may be on its way still. Sent again, it is decided once.
        is_held = attempt.reason != OUTAGE or self._client.decide(name, attempt.request).option is not None
        if is_held and cost:
            self._client.settle(name, attempt.id, self._settings.use_of(attempt.caller, cost), force=True)
        elif is_held:
            self._client.release(name, attempt.id)
        elif cost:
            spent = self._option(attempt.caller, attempt.model, attempt.offer.value, cost)
            self._client.decide(name, {"id": f"{attempt.id}-late", "options": [spent], "force": True})

    def _option(self, caller: Caller, model: str, value: float, cost: Cost) -> dict[str, Any]:
        weight, use = self._settings.weight_of(caller), self._settings.use_of(caller, cost)
        return {"id": model, "value": weight * value, "use": use}


def _refusal(decision: Decision, headers: dict[str, str]) -> Denied:
    if decision.reason == "priced_out":
        message = "The budget is being kept for calls that are worth more."
        return Denied(429, "rate_limit_error", message, headers)
    short = f" in {', '.join(decision.blocked_by)}" if decision.blocked_by else ""
    message = f"Too little budget is left{short} for the most that this call can cost."
    if (seconds := decision.retry_after_seconds) is not None:
        headers["retry-after"] = str(math.ceil(seconds))
    if seconds is None or seconds > _LONGEST_RETRY_SECONDS:
        headers["x-should-retry"] = "false"
    return Denied(429, "insufficient_quota", message, headers)
