"""Field types for JSON parsed by `parsing.parse_json`, where a number with a fraction is a Decimal."""

import math
from collections.abc import Callable, Sized
from decimal import Decimal
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from service.core import amounts
from service.core.errors import choices, quoted
from service.core.limits import Limits

LARGEST_INTEGER = 2**53 - 1
MAX_SECONDS = 10**10
TOO_LARGE = "too_large"


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_the_first_unknown_field(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError("must be a JSON object")
        known = cls.__pydantic_fields__
        for name in data:
            if name not in known:
                raise ValueError(f"unknown field {quoted(name)}; {choices(name, known, 'fields')}")
        return data


def _limits(info: ValidationInfo) -> Limits:
    return info.context or Limits()


def _finite(number: object) -> Decimal | float | int:
    if isinstance(number, bool) or not isinstance(number, Decimal | float | int):
        raise ValueError("must be a number")
    if not math.isfinite(Decimal(number)):
        raise ValueError("must be a finite number")
    return number


def _amount(number: object) -> amounts.Amount:
    amount = _finite(number)
    if not 0 <= amount <= amounts.MAX_AMOUNT:
        raise ValueError("must be an amount from 0 to 1e15")
    return amounts.canonical(amount)


def _float(number: object) -> float:
    return float(_finite(number))


def _integer(number: object) -> int:
    whole = _finite(number)
    if whole != int(whole):
        raise ValueError("must be a whole number")
    return int(whole)


def _signed_amount(number: object) -> amounts.Amount:
    amount = _finite(number)
    if not -amounts.MAX_AMOUNT <= amount <= amounts.MAX_AMOUNT:
        raise ValueError("must be an amount from -1e15 to 1e15")
    return amounts.canonical(amount) if amount >= 0 else -amounts.canonical(-amount)


def _name(text: object, info: ValidationInfo) -> str:
    if not isinstance(text, str):
        raise ValueError("must be text")
    if len(text) > (most := _limits(info).name_characters):
        raise ValueError(f"has {len(text)} characters; the limit is {most}")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("holds half of a surrogate pair, which is not text") from None
    return text


def _id(given: object, info: ValidationInfo) -> str:
    if isinstance(given, str):
        return _name(given, info)
    try:
        return _name(str(_integer(given)), info)
    except ValueError:
        raise ValueError("must be text or an integer") from None


def _timestamp(given: object, info: ValidationInfo) -> str | float:
    return _name(given, info) if isinstance(given, str) else _float(given)


def _within_the_longest_hold(seconds: float, info: ValidationInfo) -> float:
    if seconds > (most := _limits(info).hold_seconds):
        raise ValueError(f"must be at most {most}, the longest hold")
    return seconds


def at_most(what: str, limit: Callable[[Limits], int]) -> BeforeValidator:
    """Count the items before looking at any of them."""

    def check(items: object, info: ValidationInfo) -> object:
        most = limit(_limits(info))
        if isinstance(items, Sized) and not isinstance(items, str) and len(items) > most:
            message = "has {count} {what}; the limit is {most}"
            raise PydanticCustomError(TOO_LARGE, message, {"count": len(items), "what": what, "most": most})
        return items

    return BeforeValidator(check)


AsFloat = BeforeValidator(_float)
AsInteger = BeforeValidator(_integer)
_NAME_SCHEMA = {"type": "string", "maxLength": Limits.name_characters}

Amount = Annotated[
    amounts.Amount,
    PlainValidator(_amount),
    WithJsonSchema({"type": "number", "minimum": 0, "maximum": amounts.MAX_AMOUNT}),
]
SignedAmount = Annotated[
    amounts.Amount,
    PlainValidator(_signed_amount),
    WithJsonSchema({"type": "number", "minimum": -amounts.MAX_AMOUNT, "maximum": amounts.MAX_AMOUNT}),
]
Name = Annotated[str, PlainValidator(_name), WithJsonSchema(_NAME_SCHEMA)]
Id = Annotated[str, PlainValidator(_id), WithJsonSchema({"anyOf": [_NAME_SCHEMA, {"type": "integer"}]})]
Use = Annotated[dict[Name, Amount], Field(fail_fast=True), at_most("uses", lambda most: most.uses)]
Value = Annotated[float, AsFloat]
Share = Annotated[float, Field(ge=0, le=1), AsFloat]
Index = Annotated[int, Field(ge=0, le=LARGEST_INTEGER), AsInteger]
Count = Annotated[int, Field(ge=1, le=LARGEST_INTEGER), AsInteger]
Seconds = Annotated[float, Field(ge=0.001, le=MAX_SECONDS), AsFloat]
Timestamp = Annotated[str | float, BeforeValidator(_timestamp)]
HoldSeconds = Annotated[
    float,
    Field(ge=0.001),
    AsFloat,
    AfterValidator(_within_the_longest_hold),
    WithJsonSchema({"type": "number", "minimum": 0.001, "maximum": Limits.hold_seconds}),
]
