"""Bodies that describe an allocator."""

from datetime import datetime, timedelta, timezone
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WithJsonSchema

from api.formats.schemas.fields import Amount, AsFloat, AsInteger, Body, Count, Name, at_most
from service.core.amounts import MAX_AMOUNT, rounded
from service.core.defaults import make_spec
from service.core.spec import Algorithm, Mode, OnExhaustion, Problem, Resource, Spec, Window

MAX_SECONDS = 10**10

_TIME = TypeAdapter(datetime)


def _positive(amount: Amount) -> Amount:
    if not amount:
        raise ValueError("must be above 0")
    return amount


PositiveAmount = Annotated[
    Amount,
    AfterValidator(_positive),
    WithJsonSchema({"type": "number", "exclusiveMinimum": 0, "maximum": MAX_AMOUNT}),
]


class ResourceBody(Body):
    max: Amount | None = Field(None, description="The budget for one period.")
    min: Amount | None = Field(None, description="What must be delivered; packing_covering only.")
    max_use: PositiveAmount | None = Field(
        None, description="The most that one option takes. By default the largest in the samples."
    )

    def stated(self) -> dict[str, Any]:
        amounts = {field: getattr(self, field) for field in self.model_fields_set}
        return {field: None if amount is None else rounded(amount) for field, amount in amounts.items()}


def _bare_number_is_max(given: object) -> object:
    if given is None:
        raise ValueError("must be a number or an object; write {} for no limit")
    return given if isinstance(given, dict) else {"max": given}


def _moment(given: object) -> datetime:
    try:
        moment = _TIME.validate_strings(given if isinstance(given, str) and "-" in given[1:] else "")
    except ValueError:
        raise ValueError("must be an ISO 8601 time, such as 2030-01-31T00:00:00Z") from None
    return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()))


Resources = Annotated[
    dict[
        Name,
        Annotated[
            ResourceBody, BeforeValidator(_bare_number_is_max, json_schema_input_type=Amount | ResourceBody)
        ],
    ],
    Field(fail_fast=True),
    at_most("resources", lambda most: most.resources),
]
Seconds = Annotated[float, Field(ge=0.001, le=MAX_SECONDS), AsFloat]


class WindowBody(Body):
    start: Annotated[datetime, BeforeValidator(_moment)] = Field(description="When period 1 begins.")
    seconds: Seconds


class SpecBody(Body):
    horizon: Annotated[Count | None, WithJsonSchema(TypeAdapter(Count).json_schema())] = Field(
        None, description="Expected requests in one period. By default a training sets it from the samples."
    )
    resources: Resources = Field(description="Each resource's limits. A bare number is `max`.")
    problem: Problem = "allocation"
    mode: Mode = "independent"
    algorithm: Algorithm | None = Field(None, description="The random-order black box. Default: by mode.")
    on_exhaustion: OnExhaustion | None = Field(None, description="When the preferred option does not fit.")
    epsilon: Annotated[float, Field(ge=1e-6, le=0.5), AsFloat] | None = None
    delta: Annotated[float, Field(ge=1e-100, lt=1), AsFloat] | None = None
    burn_in: Annotated[float, Field(ge=0, lt=1), AsFloat] | None = Field(
        None, description="The share of simulated positions that never serves live requests."
    )
    opt_estimate: Annotated[float, Field(ge=1e-100, le=1e100), AsFloat] | None = Field(
        None, description="The period's optimum lies between this and `beta` times this."
    )
    beta: Annotated[float, Field(ge=1, le=1e100), AsFloat] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**64), AsInteger] | None = None
    window: WindowBody | None = Field(None, description="Periods roll over by Redis's clock.")
    retention_seconds: Seconds | None = Field(
        None, description="How long a decision can be replayed, settled or released."
    )
    learn: bool = Field(False, description="Keep a bounded share of the live requests, and train on them.")

    def to_spec(self) -> Spec:
        resources = {name: Resource(**limits.stated()) for name, limits in self.resources.items()}
        window = self.window and Window(self.window.start, self.window.seconds)
        stated: dict[str, Any] = dict(self) | {
            "resources": resources,
            "window": window,
            "horizon": self.horizon or 0,
        }
        return make_spec(**stated)


class PatchBody(Body):
    horizon: Count | None = None
    learn: bool | None = Field(None, description="Turning it off drops the kept requests.")
    resources: Resources = Field(
        default_factory=dict, description="New resources, or the limits to change. `null` lifts a limit."
    )
