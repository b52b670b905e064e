"""Decode requests quickly.

msgspec takes the common forms. Whatever it refuses goes to the pydantic schemas, which define what is
valid and word the errors. So the quick path may refuse too much, but must never accept too much.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, UnsetType

from api.formats.parsing import Model, parse
from api.formats.schemas.fields import LARGEST_INTEGER, MAX_SECONDS, Body
from api.formats.schemas.requests import (
    BatchBody,
    ReleaseBatchBody,
    ReleaseBody,
    RequestBody,
    SampleBody,
    SettleBatchBody,
    SettleBody,
)
from api.formats.sizes import Census, as_utf8, check_batch_length, check_request_size, has_only_short_strings
from service.core.amounts import FLOAT_EXACT_BELOW, MAX_AMOUNT, Amount, canonical
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits
from service.core.request import Option, Outcome, Release, Request, Settlement

# A shorter body is quick to parse whatever it holds.
_WORTH_COUNTING_BYTES = 256 * 1024
_LEAST_BYTES_OF_A_USE = len('"":0,')
_NOT_QUICK = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
# Above zero, because a double cannot tell 0.0 from 1e-400, which must round up.
_EXACT_FLOAT: Any = Annotated[float, Meta(gt=0, lt=FLOAT_EXACT_BELOW)]
_PERIOD: Any = Annotated[int, Meta(ge=1, le=LARGEST_INTEGER)]
_ENDING_BATCHES: dict[type[Body], tuple[str, type[ReleaseBody]]] = {
    SettleBatchBody: ("settlements", SettleBody),
    ReleaseBatchBody: ("releases", ReleaseBody),
}


class _Unparsed(msgspec.Struct, forbid_unknown_fields=True):
    requests: list[msgspec.Raw]


class RequestDecoder:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._uncounted_bytes = min(_WORTH_COUNTING_BYTES, _LEAST_BYTES_OF_A_USE * limits.uses)
        self._unparsed_batch = msgspec.json.Decoder(_Unparsed)
        name: Any = Annotated[str, Meta(max_length=limits.name_characters)]
        integer = Annotated[int, Meta(ge=0, le=min(LARGEST_INTEGER, 10**limits.name_characters - 1))]
        plain = _request_type(limits, name, name, _EXACT_FLOAT)
        loose = _request_type(limits, name, name | integer, Any)
        self._request = _Quick(plain, loose, _tidy_request)

        def batch_of(name: Any) -> _Quick:
            return _Quick(
                _batch_type(_request_type(limits, name, name, _EXACT_FLOAT), limits),
                _batch_type(_request_type(limits, name, name | integer, Any), limits),
                _tidy_each(_tidy_request),
            )

        self._batch = batch_of(name)
        # msgspec shares equal keys only if it need not check their length, and that spares many objects.
        self._batch_of_short_names = batch_of(str)
        # Samples are never charged, so a double is exact enough for any amount.
        amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
        self._sample = _Quick(
            _request_type(limits, name, name, amount, has_outcomes=True),
            _request_type(limits, name, name | integer, amount, has_outcomes=True),
            _tidy_request,
        )
        self._endings: dict[type[Body], _Quick] = {}
        for batch, (field, body) in _ENDING_BATCHES.items():
            plain = _ending_type(limits, body, name, name, _EXACT_FLOAT)
            loose = _ending_type(limits, body, name, name | integer, Any)
            self._endings[body] = _Quick(plain, loose, _tidy_ending)
            self._endings[batch] = _Quick(
                _batch_type(plain, limits, field),
                _batch_type(loose, limits, field),
                _tidy_each(_tidy_ending, field),
            )

    def request(self, body: bytes) -> Request:
        if len(body) > self._uncounted_bytes:
            check_request_size(body, self._limits)
        request: Request | None = self._request.decode(body)
        return request or self._by_schema(RequestBody, body).to_request()

    def sample(self, body: bytes) -> Request:
        if len(body) > self._uncounted_bytes:
            check_request_size(body, self._limits)
        sample: Request | None = self._sample.decode(body)
        return sample or self._by_schema(SampleBody, body).to_request()

    def batch(self, body: bytes) -> list[Request]:
        if len(body) > self._uncounted_bytes:
            return self._long_batch(body)
        are_short = has_only_short_strings(body, self._limits.name_characters)
        if quick := (self._batch_of_short_names if are_short else self._batch).decode(body):
            return list(quick.requests)
        return [request.to_request() for request in self._by_schema(BatchBody, body).requests]

    def ending(self, kind: type[ReleaseBody], body: bytes) -> Release:
        """A settlement or a release."""
        quick: Release | None = (
            self._endings[kind].decode(body) if len(body) <= self._uncounted_bytes else None
        )
        return quick or _as_ending(self._parsed(kind, body))

    def endings(self, kind: type[SettleBatchBody | ReleaseBatchBody], body: bytes) -> list[Release]:
        field = _ENDING_BATCHES[kind][0]
        if len(body) > self._uncounted_bytes:
            Census(body).check_list(field, self._limits.batch_requests)
        if quick := self._endings[kind].decode(body):
            return list(getattr(quick, field))
        return list(map(_as_ending, getattr(self._parsed(kind, body), field)))

    def _by_schema(self, kind: type[Model], body: bytes) -> Model:
        """As on the quick path, the last of a repeated key counts."""
        return parse(kind, body, self._limits, keys_may_repeat=True)

    def _parsed(self, kind: type[Model], body: bytes) -> Model:
        if len(body) > self._uncounted_bytes:
            Census(body).check_total(self._limits.body_items)
        return self._by_schema(kind, body)

    def _long_batch(self, body: bytes) -> list[Request]:
        """A request at a time, so that each is counted before it is parsed, and other threads get turns."""
        check_batch_length(body, self._limits)
        try:
            unparsed = self._unparsed_batch.decode(as_utf8(body))
        except _NOT_QUICK as error:
            # The schemas word it better, but they must parse it all.
            if Census(body).total() > self._limits.body_items:
                raise Invalid(f"malformed batch: {quoted(str(error))}", "malformed_json") from None
            return [request.to_request() for request in self._by_schema(BatchBody, body).requests]
        requests = []
        for index, request in enumerate(unparsed.requests):
            try:
                requests.append(self.request(bytes(request)))
            except AllotmentError as error:
                raise error.within(f"requests[{index}]") from None
        return requests


class _Quick:
    """The plain type needs no more work. The loose one also takes numbers for ids, and any amount."""

    def __init__(self, plain: Any, loose: Any, tidy: Callable[[Any], None]) -> None:
        self._plain = msgspec.json.Decoder(plain).decode
        self._loose = msgspec.json.Decoder(loose, float_hook=_float_if_exact).decode
        self._tidy = tidy

    def decode(self, body: bytes) -> Any:
        """None if it is for the schemas to say."""
        try:
            return self._plain(body)
        except _NOT_QUICK:
            pass
        try:
            self._tidy(found := self._loose(body))
        except (*_NOT_QUICK, ValueError, ArithmeticError):
            return None
        return found


def _float_if_exact(text: str) -> Amount:
    return number if 0 < (number := float(text)) < FLOAT_EXACT_BELOW else Decimal(text)


def _tidy_request(request: Any) -> None:
    """Ids as text and amounts in one form, so that equal bodies have equal fingerprints."""
    request.id = None if request.id is None else str(request.id)
    request.replaces = None if request.replaces is None else str(request.replaces)
    request.amends = None if request.amends is None else str(request.amends)
    for option in request.options:
        option.id = str(option.id)
        _tidy_use(option.use)
        if option.expected:
            _tidy_use(option.expected.use or {})


def _tidy_ending(ending: Any) -> None:
    ending.id = str(ending.id)
    _tidy_use(getattr(ending, "use", None) or {})


def _tidy_each(tidy: Callable[[Any], None], field: str = "requests") -> Callable[[Any], None]:
    def tidy_each(batch: Any) -> None:
        for item in getattr(batch, field):
            tidy(item)

    return tidy_each


def _tidy_use(use: dict[str, Any]) -> None:
    for name, amount in use.items():
        if type(amount) is not float:
            if type(amount) not in (int, Decimal) or not 0 <= amount <= MAX_AMOUNT:
                raise ValueError(name)
            use[name] = canonical(amount)


def _as_ending(body: ReleaseBody) -> Release:
    if isinstance(body, SettleBody):
        return Settlement(
            body.id, body.period, body.value, body.use if "use" in body.model_fields_set else None, body.force
        )
    return Release(body.id, body.period)


def _request_type(limits: Limits, name: Any, id: Any, amount: Any, *, has_outcomes: bool = False) -> Any:
    use = _generic(dict, name, amount)
    seconds = Annotated[float, Meta(ge=0, le=MAX_SECONDS)]
    outcome = _struct(Outcome, [("use", use | None, None), ("seconds", seconds | None, None)])
    # A live request may not state an outcome. No JSON is of that type, so the schemas get to say so.
    stated: Any = outcome if has_outcomes else Annotated[list[None], Meta(min_length=1, max_length=0)]
    finals = [("expected", outcome | UnsetType, UNSET), ("outcome", stated | UnsetType, UNSET)]
    option = _struct(Option, [("id", id), ("use", use, {}), *finals])
    fields = [
        ("options", Annotated[_generic(list, option), Meta(max_length=limits.options)]),
        ("id", id | None, None),
        ("t", Annotated[int, Meta(ge=0, le=LARGEST_INTEGER)] | None, None),
        ("progress", Annotated[float, Meta(ge=0, le=1)] | None, None),
        ("period", _PERIOD | None, None),
        ("time", float | name | None, None),
        ("hold_seconds", Annotated[float, Meta(ge=0.001, le=limits.hold_seconds)] | None, None),
        ("replaces", id | None, None),
        ("amends", id | None, None),
    ]
    return _struct(Request, fields)


def _ending_type(limits: Limits, body: type[ReleaseBody], name: Any, id: Any, amount: Any) -> Any:
    fields = [("id", id), ("period", _PERIOD | None, None)]
    if body is ReleaseBody:
        return _struct(Release, fields)
    use = Annotated[_generic(dict, name, amount), Meta(max_length=limits.uses)]  # type: ignore[valid-type]
    return _struct(Settlement, [*fields, ("use", use, None)])


def _batch_type(item: Any, limits: Limits, field: str = "requests") -> Any:
    items = Annotated[_generic(list, item), Meta(max_length=limits.batch_requests)]  # type: ignore[valid-type]
    return _struct(msgspec.Struct, [(field, items)])


def _generic(container: Any, *parameters: Any) -> Any:
    return container[parameters]


def _struct(base: type[msgspec.Struct], fields: list[Any]) -> Any:
    return msgspec.defstruct(base.__name__, fields, bases=(base,), forbid_unknown_fields=True, gc=False)
