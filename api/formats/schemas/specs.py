"""Bodies that describe an allocator."""

import re
from datetime import datetime, timedelta, timezone
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

import msgspec
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from api.formats.schemas.fields import (
    MAX_SECONDS,
    Amount,
    AsFloat,
    AsInteger,
    Body,
    Count,
    Name,
    Seconds,
    Timestamp,
    at_most,
)
from service.core.admission import HEADER, MOST_ADMITTED_USES
from service.core.amounts import MAX_AMOUNT, rounded
from service.core.defaults import make_spec, resource_from, start_from, with_family_resets
from service.core.errors import Invalid, quoted
from service.core.spec import Admission, Algorithm, Clock, Mode, OnExhaustion, Problem, Resets, Spec, Window
from service.core.zones import zone_info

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
    max: Amount | None = Field(None, description="The budget until the next reset.")
    min: Amount | None = Field(None, description="What must be delivered; packing_covering only.")
    max_use: PositiveAmount | None = Field(
        None, description="The most that one option takes. By default the largest in the samples."
    )
    resets: Resets = Field(
        "period", description="When its use starts again from nothing, by the local calendar."
    )
    rolling_seconds: Annotated[float, Field(ge=0.06, le=MAX_SECONDS), AsFloat] | None = Field(
        None, description="In place of `resets`: no stretch of this length holds more than `max`."
    )
    start: Name | None = Field(
        None,
        description="The local day or time that its calendar counts from. Moving it begins a fresh span.",
    )
    extra: Amount | None = Field(
        None, description="In a PATCH: so much more than `max`, until the next reset."
    )

    def stated(self) -> dict[str, Any]:
        """The fields of the spec that it sets."""
        given = {field: getattr(self, field) for field in self.model_fields_set - {"extra"}}
        return {
            field: each if each is None or field not in ("max", "min", "max_use") else rounded(each)
            for field, each in given.items()
        }


def _bare_number_is_max(given: object) -> object:
    if given is None:
        raise ValueError("must be a number or an object; write {} for no limit")
    return given if isinstance(given, dict) else {"max": given}


def _moment(given: object) -> datetime:
    try:
        moment = _TIME.validate_strings(given if isinstance(given, str) and "-" in given[1:] else "")
    except ValueError:
        raise ValueError("must be an ISO 8601 time, such as 2030-01-31T00:00:00Z") from None
    return moment


def _zone(name: str) -> str:
    # Only listed names, since zoneinfo would open any other as a file.
    if name not in (known := _zones()):
        near = get_close_matches(name, known, n=1, cutoff=0.5)
        raise ValueError(
            f"{quoted(name)} is no IANA time zone; try one such as {(near or ['Europe/Berlin'])[0]!r}"
        )
    return name


@cache
def _zones() -> set[str]:
    return available_timezones() - {"localtime"}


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


ChangedResources = Annotated[
    dict[
        Name,
        Annotated[
            ResourceBody | None,
            BeforeValidator(
                lambda given: given if given is None else _bare_number_is_max(given),
                json_schema_input_type=Amount | ResourceBody | None,
            ),
        ],
    ],
    Field(fail_fast=True),
    at_most("resources", lambda most: most.resources),
]


JournalEntries = Annotated[int, Field(ge=0, le=100_000_000), AsInteger]


class WindowBody(Body):
    start: Annotated[datetime, BeforeValidator(_moment)] = Field(description="When period 1 begins.")
    seconds: Seconds


class CalendarWindowBody(Body):
    every: Literal["hour", "day", "week", "month", "year"] = Field(description="Weeks start on Monday.")
    start: Name | None = Field(None, description="The local day or time that the calendar counts from.")


def _one_kind_of_window(given: object, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> object:
    """So that an error names a field of the kind that was meant."""
    if given is None:
        return None
    kind = CalendarWindowBody if isinstance(given, dict) and "every" in given else WindowBody
    return kind.model_validate(given, context=info.context)


def _amount_or_header(given: object, handler: ValidatorFunctionWrapHandler) -> object:
    if not isinstance(given, str):
        return float(handler(given))
    if not re.fullmatch(HEADER, given):
        raise ValueError("must be a number, or a header's name in braces, such as '{X-Cost}'")
    return given


AmountOrHeader = Annotated[
    Amount,
    WrapValidator(_amount_or_header),
    WithJsonSchema(
        {"anyOf": [TypeAdapter(Amount).json_schema(), {"type": "string", "pattern": f"^{HEADER}$"}]}
    ),
]


class AdmissionBody(Body):
    """How a proxy's check becomes a request. `{Name}` is that header's value."""

    use: dict[Name, AmountOrHeader] = Field(
        max_length=MOST_ADMITTED_USES, description="By resource, or by member, as in `user:{X-User}`."
    )
    value: AmountOrHeader = 1.0

    def to_admission(self) -> Admission:
        return msgspec.convert(dict(self), Admission)


class SpecBody(Body):
    horizon: Annotated[Count | None, WithJsonSchema(TypeAdapter(Count).json_schema())] = Field(
        None, description="Expected requests in one period. By default a training sets it from the samples."
    )
    resources: Resources = Field(
        description="Each resource's limits. A bare number is `max`. A name that ends in `:*` is a family."
    )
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
    window: Annotated[WindowBody | CalendarWindowBody | None, WrapValidator(_one_kind_of_window)] = Field(
        None, description="Periods roll over by the clock."
    )
    retention_seconds: Seconds | None = Field(
        None, description="How long a decision can be replayed, settled or released."
    )
    learn: bool = Field(False, description="Keep a bounded share of the live requests, and train on them.")
    clock: Clock = Field(
        "server", description="`requests` follows the latest `time` that a request has stated."
    )
    timezone: Annotated[Name, AfterValidator(_zone)] = Field("UTC", description="An IANA name.")
    season_days: Annotated[int, Field(ge=1, le=3_660), AsInteger] | None = Field(
        None, description="Traffic repeats after so many days: 7, or 364 for a year of the same weekdays."
    )
    journal_entries: JournalEntries = Field(0, description="Keep at least so many of the latest events.")
    admission: AdmissionBody | None = Field(None, description="What /admit charges. It needs no training.")

    def to_spec(self, members_inherit: bool = True) -> Spec:
        for name, limits in self.resources.items():
            if limits.extra is not None:
                raise Invalid(
                    f"resources[{quoted(name)}].extra: is a top-up; create the allocator, then PATCH it"
                )
        fields = {name: limits.stated() for name, limits in self.resources.items()}
        # Under a window, a member that states no `resets` has always reset with the period.
        inherited = with_family_resets(fields) if members_inherit else fields
        own = {
            name: each if self.window and "start" not in each else inherited[name]
            for name, each in fields.items()
        }
        resources = {name: resource_from(name, each, self.timezone) for name, each in own.items()}
        stated: dict[str, Any] = dict(self) | {
            "resources": resources,
            "window": self._window(),
            "horizon": self.horizon or 0,
            "admission": self.admission and self.admission.to_admission(),
        }
        return make_spec(**stated)

    def _window(self) -> Window | None:
        if self.window is None:
            return None
        if isinstance(self.window, CalendarWindowBody):
            text = self.window.start
            counts_from = None if text is None else start_from(text, self.timezone, "window.start")
            return Window(counts_from, every=self.window.every)
        start = self.window.start
        offset = (start if start.tzinfo else start.replace(tzinfo=zone_info(self.timezone))).utcoffset()
        return Window(start.replace(tzinfo=timezone(offset or timedelta())), self.window.seconds)


class PatchBody(Body):
    horizon: Count | None = None
    learn: bool | None = Field(None, description="Turning it off drops the kept requests.")
    journal_entries: JournalEntries | None = Field(None, description="0 drops the journal.")
    admission: AdmissionBody | None = Field(None, description="Replaces it whole. `null` removes it.")
    resources: ChangedResources = Field(
        default_factory=dict,
        description="New resources, or the limits to change. `null` lifts one, or makes a member ordinary.",
    )
    now: Timestamp | None = Field(
        None,
        description="Sets a clock that requests set, or ends the wait after Redis's ran ahead.",
    )

    def as_sent(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, warnings=False)
