"""From JSON bytes to a validated body, or to an error that names the place."""

import json
import re
from collections import Counter
from decimal import Decimal
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from api.formats.schemas.fields import TOO_LARGE
from service.core.errors import AllotmentError, Invalid, TooLarge, quoted
from service.core.limits import Limits

Model = TypeVar("Model", bound=BaseModel)

_KEYED_BY_USERS = ("use", "resources")


def parse(model: type[Model], body: bytes, limits: Limits, *, keys_may_repeat: bool = False) -> Model:
    return validate(model, parse_json(body, keys_may_repeat=keys_may_repeat), limits)


def parse_json(body: bytes, *, keys_may_repeat: bool = False) -> Any:
    """Keeps every digit, and lets NaN through so that its field can be named."""
    as_object = None if keys_may_repeat else _with_unique_keys
    try:
        return json.loads(body, parse_float=Decimal, parse_constant=Decimal, object_pairs_hook=as_object)
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        problem = f"{error.msg} at {line}column {error.colno}"
    except UnicodeDecodeError as error:
        problem = f"byte {error.start} is not {error.encoding}"
    except RecursionError:
        problem = "it is nested too deeply"
    except (ValueError, ArithmeticError):
        problem = "a number has too many digits"
    raise Invalid(f"malformed JSON: {problem}", "malformed_json")


def _with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise Invalid(f"the key {quoted(repeated)} is given twice in one object; keep one", "duplicate_key")
    return found


def validate(model: type[Model], data: Any, limits: Limits) -> Model:
    try:
        return model.model_validate(data, context=limits)
    except ValidationError as error:
        raise described(error.errors(include_url=False, include_input=False)[0]) from None


def described(error: ErrorDetails) -> AllotmentError:
    message = error["msg"].removeprefix("Value error, ")
    message = re.sub(r"^(Input|String|List) should", "must", message)
    if error["type"] == "missing":
        message = "is required"
    place = _place(error["loc"])
    kind = TooLarge if error["type"] == TOO_LARGE else Invalid
    return kind(f"{place}: {message}" if place else message)


def _place(path: tuple[int | str, ...]) -> str:
    place, users_key = "", False
    for part in path:
        if isinstance(part, int):
            place += f"[{part}]"
        elif users_key:
            place += f"[{quoted(part)}]"
        elif part != "[key]":
            place += f".{part}"
        users_key = not users_key and part in _KEYED_BY_USERS
    return place.removeprefix(".")
