"""`callback_settings.allotment` of the proxy's YAML, and what a caller's use and weight are by it."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Literal, NamedTuple, Self, get_args

import msgspec

from .. import DEFAULT_URL, OUTAGE_DEADLINE_SECONDS

# Only what the proxy has authenticated. A caller can choose its `user`, its tags and its call's id.
Identity = Literal["user_id", "team_id", "org_id", "key_alias"]
Caller = Mapping[str, str | None]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_SMALLEST_AMOUNT = Decimal("1e-9")


class Cost(NamedTuple):
    dollars: float
    tokens: int
    calls: int = 1


class Denied(Exception):
    """The call is not sent. `kind` is the error's `type` for an OpenAI client."""

    def __init__(self, status: int, kind: str, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.kind, self.headers = status, kind, headers or {}


class Settings(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    allocator: str
    use: Annotated[dict[str, Literal["dollars", "tokens", "calls"]], msgspec.Meta(min_length=1)]
    url: str = DEFAULT_URL
    key: str | None = None
    weights: dict[Identity, dict[str, Positive]] = {}
    max_tokens: Annotated[int, msgspec.Meta(gt=0)] = 4096
    hold_seconds: Positive = 600.0
    deadline_seconds: Positive = OUTAGE_DEADLINE_SECONDS
    on_outage: Literal["allow", "refuse"] = "refuse"
    unmetered: list[str] = []

    def __post_init__(self) -> None:
        for resource in self.use:
            if unknown := set(_PLACEHOLDER.findall(resource)) - set(get_args(Identity)):
                known = ", ".join(f"{{{each}}}" for each in get_args(Identity))
                raise ValueError(f"use: {resource!r} names {{{unknown.pop()}}}; it may name {known}")

    @classmethod
    def of(cls, stated: object) -> Self:
        try:
            return msgspec.convert({} if stated is None else stated, cls, strict=False)
        except msgspec.ValidationError as error:
            raise ValueError(f"callback_settings.allotment: {error}") from None

    def use_of(self, caller: Caller, cost: Cost) -> dict[str, Decimal]:
        def filled(placeholder: re.Match[str]) -> str:
            if not (given := caller.get(placeholder[1])):
                message = f"This key has no {placeholder[1]}, so there is no budget to charge its calls to."
                raise Denied(403, "permission_error", message)
            return given

        return {
            _PLACEHOLDER.sub(filled, resource): Decimal(getattr(cost, measure)).quantize(_SMALLEST_AMOUNT)
            for resource, measure in self.use.items()
        }

    def weight_of(self, caller: Caller) -> float:
        return math.prod(each.get(caller.get(by) or "", 1.0) for by, each in self.weights.items())
