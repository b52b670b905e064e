"""Decode requests quickly.

msgspec takes the common forms. Whatever it refuses goes to the pydantic schemas, which define what is
valid and word the errors. So the quick path may refuse too much, but must never accept too much.
"""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from api.formats.parsing import parse
from api.formats.schemas.fields import LARGEST_INTEGER
from api.formats.schemas.requests import BatchBody, RequestBody, SampleBody
from api.formats.sizes import Census, as_utf8, check_batch_length, check_request_size
from service.core.amounts import FLOAT_EXACT_BELOW, MAX_AMOUNT
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits
from service.core.request import Option, Request, Sample

# A shorter body is quick to parse whatever it holds.
_WORTH_COUNTING_BYTES = 256 * 1024
_LEAST_BYTES_OF_A_USE = len('"":0,')
_NOT_QUICK = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
# Above zero, because a double cannot tell 0.0 from 1e-400, which must round up.
_EXACT_FLOAT: Any = Annotated[float, Meta(gt=0, lt=FLOAT_EXACT_BELOW)]
_WHOLE_AMOUNT: Any = Annotated[int, Meta(ge=0, le=MAX_AMOUNT)]


class _Unparsed(msgspec.Struct, forbid_unknown_fields=True):
    requests: list[msgspec.Raw]


class RequestDecoder:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._uncounted_bytes = min(_WORTH_COUNTING_BYTES, _LEAST_BYTES_OF_A_USE * limits.uses)
        self._unparsed_batch = msgspec.json.Decoder(_Unparsed)
        name: Any = Annotated[str, Meta(max_length=limits.name_characters)]
        integer = Annotated[int, Meta(ge=0, le=min(LARGEST_INTEGER, 10**limits.name_characters - 1))]
        plain = _request_type(Request, limits, name, name, _EXACT_FLOAT)
        loose = _request_type(Request, limits, name, name | integer, _EXACT_FLOAT | _WHOLE_AMOUNT)
        self._plain, self._loose = msgspec.json.Decoder(plain), msgspec.json.Decoder(loose)
        self._plain_batch = msgspec.json.Decoder(_batch_type(plain, limits))
        self._loose_batch = msgspec.json.Decoder(_batch_type(loose, limits))
        # Samples are never charged, so a double is exact enough for any amount.
        amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
        time = ("time", float | name | None, None)
        self._plain_sample = msgspec.json.Decoder(_request_type(Sample, limits, name, name, amount, time))
        self._loose_sample = msgspec.json.Decoder(
            _request_type(Sample, limits, name, name | integer, amount, time)
        )

    def request(self, body: bytes) -> Request:
        if len(body) > self._uncounted_bytes:
            check_request_size(body, self._limits)
        request: Request | None = _attempt(self._plain, body) or _tidied(_attempt(self._loose, body))
        return request or parse(RequestBody, body, self._limits).to_request()

    def sample(self, body: bytes) -> Sample:
        if len(body) > self._uncounted_bytes:
            check_request_size(body, self._limits)
        sample: Sample | None = _attempt(self._plain_sample, body) or _tidied(
            _attempt(self._loose_sample, body)
        )
        return sample or parse(SampleBody, body, self._limits).to_request()

    def batch(self, body: bytes) -> list[Request]:
        if len(body) > self._uncounted_bytes:
            return self._long_batch(body)
        if plain := _attempt(self._plain_batch, body):
            return list(plain.requests)
        if loose := _attempt(self._loose_batch, body):
            return [_tidied(request) for request in loose.requests]
        return [request.to_request() for request in parse(BatchBody, body, self._limits).requests]

    def _long_batch(self, body: bytes) -> list[Request]:
        """A request at a time, so that each is counted before it is parsed, and other threads get turns."""
        check_batch_length(body, self._limits)
        try:
            unparsed = self._unparsed_batch.decode(as_utf8(body))
        except _NOT_QUICK as error:
            # The schemas word it better, but they must parse it all.
            if Census(body).total() > self._limits.body_items:
                raise Invalid(f"malformed batch: {quoted(str(error))}", "malformed_json") from None
            return [request.to_request() for request in parse(BatchBody, body, self._limits).requests]
        requests = []
        for index, request in enumerate(unparsed.requests):
            try:
                requests.append(self.request(bytes(request)))
            except AllotmentError as error:
                raise error.within(f"requests[{index}]") from None
        return requests


def _attempt(decoder: msgspec.json.Decoder[Any], body: bytes) -> Any:
    try:
        return decoder.decode(body)
    except _NOT_QUICK:
        return None


def _tidied(request: Any) -> Any:
    """Ids as text and amounts as floats, so that equal bodies have equal fingerprints."""
    if request is not None:
        request.id = None if request.id is None else str(request.id)
        for option in request.options:
            option.id = str(option.id)
            option.use = {name: float(amount) for name, amount in option.use.items()}
    return request


def _request_type(base: type[Request], limits: Limits, name: Any, id: Any, amount: Any, *more: Any) -> Any:
    option = _struct(Option, [("id", id), ("use", _generic(dict, name, amount), {})])
    fields = [
        ("options", Annotated[_generic(list, option), Meta(max_length=limits.options)]),
        ("id", id | None, None),
        ("t", Annotated[int, Meta(ge=0, le=LARGEST_INTEGER)] | None, None),
        ("progress", Annotated[float, Meta(ge=0, le=1)] | None, None),
        ("period", Annotated[int, Meta(ge=1, le=LARGEST_INTEGER)] | None, None),
    ]
    return _struct(base, [*fields, *more])


def _batch_type(request: Any, limits: Limits) -> Any:
    requests = Annotated[_generic(list, request), Meta(max_length=limits.batch_requests)]  # type: ignore[valid-type]
    return _struct(msgspec.Struct, [("requests", requests)])


def _generic(container: Any, *parameters: Any) -> Any:
    return container[parameters]


def _struct(base: type[msgspec.Struct], fields: list[Any]) -> Any:
    return msgspec.defstruct(base.__name__, fields, bases=(base,), forbid_unknown_fields=True, gc=False)
