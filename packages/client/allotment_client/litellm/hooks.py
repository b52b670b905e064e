"""Where the proxy's steps meet the meter. Every attempt at a provider has a hold of its own."""

import asyncio
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, get_args

import litellm
from litellm.integrations.custom_logger import CustomLogger
from litellm.proxy._types import ProxyException

from ..outages import logger
from ..replies import OUTAGE
from .bounds import OUTPUT_LIMITS, Body, Bound, bound, cannot_bound
from .meter import Attempt, Meter, Offer
from .settings import Caller, Cost, Denied, Identity, Settings

VALUE = "allotment_value"  # in a deployment's `model_info`
# LiteLLM reports a stream's cost from a queue, after the request has ended.
REPORT_SECONDS = 30.0


@dataclass
class _Call:
    """One request to the proxy."""

    type: str
    caller: Caller
    log: Any  # LiteLLM's own record of it, which all its attempts share
    attempt: Attempt | None = None  # the one that is open
    is_sent: bool = False
    tried: set[str] = field(default_factory=set)
    headers: dict[str, str] = field(default_factory=dict)
    charged_usage: object = None  # of a broken stream; it stays in `log` for the next attempt


# Not in the call's metadata, which a caller can write and a provider may be sent.
_current: ContextVar[_Call | None] = ContextVar("allotment_call", default=None)


class _Refusal(ProxyException):  # type: ignore[misc]
    # The caller gets `code`. The router reads this, and on a 429 would retry and cool the model down.
    status_code = 400

    def __init__(self, denied: Denied) -> None:
        super().__init__(str(denied), denied.kind, None, denied.status, dict(denied.headers))


class _PROXY_Allotment(CustomLogger):  # type: ignore[misc]
    """LiteLLM reports a call marked `no-log` only to callbacks that are named so."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings, self._meter = settings, Meter(settings)

    async def async_pre_call_hook(
        self, user_api_key_dict: Any, cache: Any, data: Body, call_type: str
    ) -> None:
        _current.set(None)
        if call_type in self._settings.unmetered:
            return
        if call_type not in OUTPUT_LIMITS or data.get("litellm_logging_obj") is None:
            raise _Refusal(
                cannot_bound(f"a call of the type `{call_type}`, which is not listed as `unmetered`")
            )
        if not isinstance(data.get("model") or "", str) or "," in (data.get("model") or ""):
            raise _Refusal(cannot_bound("a call to several models at once"))
        caller = {name: getattr(user_api_key_dict, name, None) for name in get_args(Identity)}
        _current.set(call := _Call(call_type, caller, data["litellm_logging_obj"]))
        if task := asyncio.current_task():
            task.add_done_callback(lambda _: self._after_request(call))

    async def async_filter_deployments(
        self,
        model: str,
        healthy_deployments: list[Body],
        messages: Any,
        request_kwargs: Body | None = None,
        parent_otel_span: Any = None,
    ) -> list[Body]:
        """Chooses among the models of a group, if they have values. Otherwise the router does."""
        call = _call_of(request_kwargs or {})
        if not (call and any(VALUE in each["model_info"] for each in healthy_deployments)):
            return healthy_deployments
        await self._end_failed(call)
        untried = [each for each in healthy_deployments if _model_of(each) not in call.tried]
        body = {**(request_kwargs or {}), **({} if messages is None else {"messages": messages})}
        try:
            chosen = await self._hold(call, self._offers(call, untried or healthy_deployments, body))
        except Denied as denied:
            raise _Refusal(denied) from None
        return [each for each in healthy_deployments if _model_of(each) == chosen.model]

    async def async_pre_call_deployment_hook(self, kwargs: dict[str, Any], call_type: Any) -> Body | None:
        """No attempt gets past this without a hold, however the router came by its model."""
        if not (call := _call_of(kwargs, call_type)):
            return None
        model, info = kwargs["model"], _model_info(kwargs)
        try:
            most = self._bound(call, kwargs, info)
            held = None if call.is_sent else call.attempt
            if not (held and held.model == model and _covers(held.offer.bound.cost, most.cost)):
                await self._end_failed(call)
                await self._hold(call, {model: Offer(float(info.get(VALUE, 1)), most)})
        except Denied as denied:
            await self._end_failed(call)
            raise _Refusal(denied) from None
        call.is_sent = True
        call.tried.add(model)
        # The provider's own client must not retry, since those attempts would have no hold.
        return kwargs | most.added | ({"max_retries": 0} if kwargs.get("max_retries") else {})

    async def async_post_call_success_deployment_hook(
        self, request_data: Body, response: Any, call_type: Any
    ) -> None:
        """An answer is paid for, even if a guardrail or the router then throws it away."""
        call = _call_of(request_data, call_type)
        if call and call.attempt and (dollars := call.log.response_cost_calculator(result=response)):
            self._end(call, Cost(dollars, _tokens(response) or call.attempt.offer.bound.cost.tokens))

    async def async_post_call_failure_deployment_hook(
        self, request_data: Body, exception: Exception, call_type: Any, fallback_depth: int | None = None
    ) -> None:
        if (call := _call_of(request_data, call_type)) and call.attempt:
            await self._end_soon(call, _cost_of_failure(call.attempt, exception))

    async def async_log_success_event(
        self, kwargs: Body, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        """For streams, whole or abandoned, and answers from the cache."""
        call = _current.get()
        if not (
            call
            and call.attempt
            and call.is_sent
            and kwargs.get("litellm_call_id") == call.log.litellm_call_id
        ):
            return
        report = kwargs.get("standard_logging_object") or {}
        read, written = (report.get(part) or 0 for part in ("prompt_tokens", "completion_tokens"))
        cost = call.attempt.offer.bound.final(kwargs.get("response_cost"), read, written)
        self._end(call, Cost(0.0, 0) if kwargs.get("cache_hit") else cost)

    async def async_post_call_failure_hook(
        self,
        request_data: Body,
        original_exception: Exception,
        user_api_key_dict: Any,
        traceback_str: Any = None,
    ) -> None:
        if call := _current.get():
            await self._end_failed(call, original_exception)

    async def async_post_call_response_headers_hook(
        self,
        data: Body,
        user_api_key_dict: Any,
        response: Any,
        request_headers: Any = None,
        litellm_call_info: Any = None,
    ) -> dict[str, str] | None:
        return call.headers if (call := _current.get()) else None

    def _offers(self, call: _Call, deployments: list[Body], body: Body) -> dict[str, Offer]:
        """Those that can be bounded. A model with several deployments is offered at its dearest."""
        offers: dict[str, Offer] = {}
        denials = []
        for each in deployments:
            model, info = _model_of(each), each["model_info"]
            try:
                most = self._bound(call, {**each["litellm_params"], **body, "model": model}, info)
            except Denied as denied:
                denials.append(denied)
                continue
            if model not in offers or most.cost > offers[model].bound.cost:
                offers[model] = Offer(float(info.get(VALUE, 1)), most)
        if not offers:
            raise denials[0]
        return offers

    def _bound(self, call: _Call, body: Body, info: Body) -> Bound:
        from litellm.proxy.proxy_server import llm_router  # replaced when the models change

        prices = llm_router and llm_router.get_deployment_model_info(info.get("id", ""), body["model"])
        return bound(call.type, body, prices, self._settings.max_tokens)

    async def _hold(self, call: _Call, offers: Mapping[str, Offer]) -> Attempt:
        call.headers = {}
        call.attempt = attempt = await self._meter.hold(call.caller, offers)
        call.is_sent, call.headers = False, attempt.headers
        return attempt

    def _end(self, call: _Call, cost: Cost | None) -> "asyncio.Task[None] | None":
        attempt, call.attempt = call.attempt, None
        return self._meter.end(attempt, cost) if attempt else None

    async def _end_soon(self, call: _Call, cost: Cost | None) -> None:
        """Waits a little for the ledger, since a retry or a fallback may need what comes back."""
        is_held = call.attempt and call.attempt.reason != OUTAGE
        if (recording := self._end(call, cost)) and is_held:
            await asyncio.wait([recording], timeout=self._settings.deadline_seconds)

    async def _end_failed(self, call: _Call, error: Exception | None = None) -> None:
        """Ends the attempt that is open as the next one begins, or as the request fails."""
        if not call.attempt:
            return
        details, cost = call.log.model_call_details, None
        usage = details.get("combined_usage_object")
        if not call.is_sent:
            pass
        elif usage is not None and usage is not call.charged_usage:
            call.charged_usage = usage
            tokens = usage.prompt_tokens, usage.completion_tokens
            cost = call.attempt.offer.bound.final(details.get("response_cost"), *tokens)
        elif call.log.stream and not details.get("completion_start_time"):
            cost = _cost_of_failure(call.attempt, error or details.get("exception"))
        elif error:
            return  # the provider has answered, so its cost may yet be reported
        else:
            cost = call.attempt.offer.bound.cost
        await self._end_soon(call, cost)

    def _after_request(self, call: _Call) -> None:
        """A call whose cost is never reported must not become free as its hold expires."""

        def charge_in_full() -> None:
            if call.attempt:
                logger.warning("the call %s has no known cost, and is charged its hold", call.attempt.id)
                self._end(call, call.attempt.offer.bound.cost)

        if call.attempt and call.is_sent:
            asyncio.get_running_loop().call_later(REPORT_SECONDS, charge_in_full)
        else:
            self._end(call, None)


def configured_callback() -> _PROXY_Allotment:
    return _PROXY_Allotment(Settings.of(litellm.callback_settings.get("allotment")))


def _call_of(kwargs: Body, call_type: Any = None) -> _Call | None:
    """None for the proxy's own calls, and for the inner call where LiteLLM translates to another type."""
    call = _current.get()
    is_ours = call and kwargs.get("litellm_logging_obj") is call.log
    return call if call and is_ours and (call_type is None or call_type.value == call.type) else None


def _model_of(deployment: Body) -> str:
    return str(deployment["litellm_params"]["model"])


def _model_info(kwargs: Body) -> Body:
    return kwargs.get("model_info") or {}


def _covers(held: Cost, needed: Cost) -> bool:
    return held.dollars >= needed.dollars and held.tokens >= needed.tokens


def _cost_of_failure(attempt: Attempt, error: object) -> Cost | None:
    """A provider that we stopped waiting for may go on to the end, and bill it."""
    return attempt.offer.bound.cost if isinstance(error, litellm.Timeout) else None


def _tokens(response: Any) -> int:
    usage = response.get("usage") if isinstance(response, dict) else getattr(response, "usage", None)
    if not isinstance(usage, dict):
        return getattr(usage, "total_tokens", None) or 0
    parts = ("input_tokens", "output_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")
    return usage.get("total_tokens") or sum(usage.get(part) or 0 for part in parts)
