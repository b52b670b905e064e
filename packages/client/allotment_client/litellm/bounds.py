"""The most that a call can cost, from its body and its model's entry in LiteLLM's table of prices."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .settings import Cost, Denied

Body = Mapping[str, Any]

# By call type, the fields that limit what it writes. A call that has none is given the first.
OUTPUT_LIMITS = {
    "acompletion": ("max_tokens", "max_completion_tokens"),
    "atext_completion": ("max_tokens", "max_completion_tokens"),
    "aresponses": ("max_output_tokens",),
    "anthropic_messages": ("max_tokens",),
    "aembedding": (),
}
_TOOLS = ("tools", "functions")
_INPUTS = (
    *("messages", "prompt", "suffix", "input", "system", "instructions", *_TOOLS, "tool_choice"),
    *("response_format", "text", "output_format", "output_config", "prediction", "extra_body"),
)
_REPEATS = ("n", "best_of")
# The provider reads more than the body holds.
_KEPT_BY_THE_PROVIDER = ("previous_response_id", "conversation", "prompt_id", "cached_content")
_MEDIA = {"image", "image_url", "input_image", "input_audio", "audio_url", "video_url"}
_MEDIA |= {"file", "input_file", "document", "item_reference"}
# The provider goes on working, and billing, for as long as it likes.
_OPEN_ENDED = ("web_search_options", "mcp_servers", "container", "background")
_RUN_BY_THE_CALLER = re.compile(
    r"function|custom|namespace|local_shell|apply_patch|(bash|text_editor|computer|memory).*"
)
# These would reach the provider in the place of what was bounded.
_OVERRIDES = {"model", "service_tier", "modalities", "stream", "stream_options"}
_OVERRIDES |= {*_INPUTS, *_REPEATS, *_KEPT_BY_THE_PROVIDER, *_OPEN_ENDED}
_LIMIT = re.compile(r"max\w*tokens|generation_?config|inference_?config", re.IGNORECASE)
# What a provider's own template adds to a prompt, and to one with tools.
_TEMPLATE_TOKENS, _TOOLS_TEMPLATE_TOKENS = 32, 2_000
_SERVICE_TIERS = ("priority", "ultrafast", "balanced", "flex", "batches")


class Bound(NamedTuple):
    cost: Cost
    added: dict[str, int]  # the limit to put into the call, if it has none
    dollars_a_read: float
    dollars_a_written: float

    def final(self, dollars: float | None, read: int, written: int) -> Cost:
        """From LiteLLM's report, in which a cost that it could not work out is 0."""
        if not read + written:
            return Cost(dollars or self.cost.dollars, self.cost.tokens)
        return Cost(dollars or read * self.dollars_a_read + written * self.dollars_a_written, read + written)


def cannot_bound(what: str) -> Denied:
    return Denied(
        400, "invalid_request_error", f"This proxy has a budget, and cannot bound the cost of {what}."
    )


def bound(call_type: str, body: Body, prices: Body | None, usual_max_tokens: int) -> Bound:
    """Raises Denied if there is none."""
    limits = OUTPUT_LIMITS[call_type]
    needed = ("input_cost_per_token", "output_cost_per_token")[: 2 if limits else 1]
    if prices is None or any(prices.get(price) is None for price in needed):
        raise cannot_bound(f"the model {body.get('model')}, which has no known price for a token")
    _refuse_open_ends(body)
    prompts = _prompts(body) if call_type in ("atext_completion", "aembedding") else 1
    read, is_all_text = _most_read(body, prices, prompts)
    stated = [_count(body, field) for field in limits if body.get(field) is not None]
    usual = min(usual_max_tokens, prices.get("max_output_tokens") or usual_max_tokens)
    written = max(stated, default=usual) + _size(body.get("prediction")) if limits else 0
    written *= prompts * max(
        (_count(body, each) for each in _REPEATS if body.get(each) is not None), default=1
    )

    def rate(kind: str, is_text: bool) -> float:
        return max(_rates(prices, re.compile(kind), read, is_text, body.get("service_tier")), default=0.0)

    uplift = max(1.0, rate("regional_.*uplift_multiplier", True))
    reading = uplift * rate("(input_cost_per|cache_creation_input).*token", is_all_text)
    writing = uplift * rate("output_cost_per.*token", body.get("modalities") in (None, ["text"]))
    dollars = read * reading + written * writing + uplift * rate("input_cost_per_(request|query)", True)
    added = {limits[0]: usual} if limits and not stated else {}
    return Bound(Cost(dollars, read + written), added, reading, writing)


def _refuse_open_ends(body: Body) -> None:
    for field in _OPEN_ENDED:
        if body.get(field) not in (None, False, []):
            raise cannot_bound(f"a call with `{field}`")
    for tool in body["tools"] if isinstance(body.get("tools"), list) else ():
        kind = (
            tool.get("type", "custom" if {"name", "function"} & set(tool) else None)
            if isinstance(tool, dict)
            else None
        )
        if not _RUN_BY_THE_CALLER.fullmatch(str(kind)):
            raise cannot_bound("a tool that the provider runs")
    for field in body["extra_body"] if isinstance(body.get("extra_body"), dict) else ():
        if field in _OVERRIDES or _LIMIT.fullmatch(field):
            raise cannot_bound(f"a call with `{field}` in its `extra_body`")


def _count(body: Body, field: str) -> int:
    if type(count := body[field]) is not int or not 0 < count < 10**8:
        raise Denied(400, "invalid_request_error", f"`{field}` must be a whole number from 1 to 99,999,999.")
    return count


def _prompts(body: Body) -> int:
    """A list of numbers is one prompt, in tokens."""
    given = body.get("prompt") or body.get("input")
    return len(given) if isinstance(given, list) and not isinstance(given[0], int) else 1


def _most_read(body: Body, prices: Body, prompts: int) -> tuple[int, bool]:
    """In tokens, and whether all are text. No token of text is shorter than a byte."""
    is_kept = any(body.get(field) for field in _KEPT_BY_THE_PROVIDER) or isinstance(body.get("prompt"), dict)
    if is_kept or _has_media([body.get(field) for field in ("messages", "input", "system")]):
        if not prices.get("max_input_tokens"):
            raise cannot_bound("media or a stored prompt, for a model with no known `max_input_tokens`")
        return prompts * prices["max_input_tokens"], False
    template = _TOOLS_TEMPLATE_TOKENS if any(map(body.get, _TOOLS)) else _TEMPLATE_TOKENS
    return sum(_size(body.get(field)) for field in _INPUTS) + prompts * template, True


def _size(value: object) -> int:
    return (
        0
        if value is None
        else len(json.dumps(value, ensure_ascii=False, default=str).encode(errors="replace"))
    )


def _has_media(value: object) -> bool:
    if isinstance(value, dict):
        return (
            str(value.get("type")) in _MEDIA or bool(value.get("audio")) or _has_media(list(value.values()))
        )
    return isinstance(value, list) and any(map(_has_media, value))


def _rates(prices: Body, kind: re.Pattern[str], read: int, is_text: bool, tier: object) -> Iterator[float]:
    """Each rate of that kind that could apply, since a model has some for long prompts, audio and haste."""
    for name, rate in prices.items():
        if isinstance(rate, dict | list):  # tiers, and times of day
            for table in rate if isinstance(rate, list) else [rate]:
                yield from _rates(table, kind, read, is_text, tier) if isinstance(table, dict) else ()
        elif isinstance(rate, int | float) and kind.match(name):
            is_for_longer = any(read <= 1000 * int(k) for k in re.findall(r"above_(\d+)k", name))
            is_for_media = is_text and re.search("audio|image|video", name)
            is_for_a_tier = tier in (None, "default") and name.endswith(_SERVICE_TIERS)
            if not (is_for_longer or is_for_media or is_for_a_tier):
                yield rate
