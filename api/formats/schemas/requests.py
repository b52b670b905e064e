"""Bodies that carry requests, samples or uses."""

from typing import Annotated, Self

from msgspec import UNSET, UnsetType
from pydantic import ConfigDict, Field, WithJsonSchema, model_validator

from api.formats.schemas.fields import (
    MAX_SECONDS,
    AsFloat,
    Body,
    Count,
    HoldSeconds,
    Id,
    Index,
    Name,
    Share,
    SignedAmount,
    Timestamp,
    Use,
    Value,
    at_most,
)
from service.core.limits import Limits
from service.core.request import Option, Outcome, Request


class OutcomeBody(Body):
    """An option holds its `use` for some seconds, and then comes to this. An absent part is its own."""

    value: Value | None = None
    use: Use | None = None
    seconds: Annotated[float, Field(ge=0, le=MAX_SECONDS), AsFloat] | None = None


class OptionBody(Body):
    id: Id
    value: Value = 0.0
    use: Use = Field(default_factory=dict, description="How much of each resource the option takes.")
    expected: OutcomeBody | None = Field(
        None,
        description="Your estimate of the outcome. By default, what such options came to in the samples.",
    )

    outcome: OutcomeBody | None = Field(None, description="What did happen. Only in samples and backtests.")

    def to_option(self) -> Option:
        return Option(self.id, self.value, self.use, _outcome(self.expected), _outcome(self.outcome))


def _outcome(stated: OutcomeBody | None) -> Outcome | UnsetType:
    return UNSET if stated is None else Outcome(stated.value, stated.use, stated.seconds)


class SampleBody(Body):
    options: Annotated[list[OptionBody], Field(fail_fast=True), at_most("options", lambda most: most.options)]
    id: Id | None = Field(None, description="Idempotency key within the period. Made for you if absent.")
    t: Index | None = Field(None, description="Pairs the request with the sample that has the same `t`.")
    progress: Share | None = Field(None, description="Position in the period.")
    period: Count | None = Field(None, description="Refuse a new id unless this is the current period.")
    time: Timestamp | None = Field(
        None, description="When it arrived: a timestamp, or seconds since the epoch."
    )
    hold_seconds: HoldSeconds | None = Field(
        None, description="It is released unless settled or replaced by then."
    )
    replaces: Id | None = Field(
        None, description="An earlier decision, which is released if this gets an option."
    )
    amends: Id | None = Field(
        None, description="An earlier decision, which this continues. Only what it adds is priced and capped."
    )
    force: bool = Field(False, description="Take the best option whatever the prices and limits.")

    def to_request(self) -> Request:
        options = [option.to_option() for option in self.options]
        terms = self.time, self.hold_seconds, self.replaces, self.force, self.amends
        return Request(options, self.id, self.t, self.progress, self.period, *terms)


class RequestBody(SampleBody):
    @model_validator(mode="after")
    def _refuse_outcomes(self) -> Self:
        for index, option in enumerate(self.options):
            if option.outcome:
                advice = "is only for samples; send an estimate as `expected`, and settle it later"
                raise ValueError(f"options[{index}].outcome: {advice}")
        return self


class BatchBody(Body):
    requests: Annotated[
        list[RequestBody], Field(fail_fast=True), at_most("requests", lambda most: most.batch_requests)
    ]


class SamplesBody(Body):
    samples: list[SampleBody] = Field(min_length=1)


class BacktestBody(Body):
    requests: list[SampleBody] = Field(min_length=1)


class ReleaseBody(Body):
    id: Id
    period: Count | None = Field(None, description="By default the latest that has this id.")


class SettleBody(ReleaseBody):
    # It may be absent, but not null: that could be taken for "no use".
    use: Use = Field(
        default_factory=dict,
        description="The actual use, which replaces the estimate. By default the decision's.",
    )
    value: Value | None = Field(None, description="The final value. By default the decision's.")
    force: bool = Field(False, description="Charge it even if its hold has expired.")


class CreditBody(Body):
    id: Id = Field(description="It counts once, for as long as its credit does.")
    resource: Name = Field(description="A resource, or a member of a family.")
    amount: SignedAmount = Field(description="So much more until the next reset. A negative one takes back.")


_FEW_ITEMS = Field(fail_fast=True), at_most("items", lambda most: most.batch_requests)


class SettleBatchBody(Body):
    settlements: Annotated[list[SettleBody], *_FEW_ITEMS]


class ReleaseBatchBody(Body):
    releases: Annotated[list[ReleaseBody], *_FEW_ITEMS]


class NoBody(Body):
    """For a call that takes no fields."""


class PeriodBody(Body):
    period: Count = Field(description="The current period plus one.")


class SurveyBody(Body):
    """Give exactly one of the two fields."""

    model_config = ConfigDict(
        json_schema_extra={
            "oneOf": [
                {"required": [field], "properties": {field: {"type": kind}}}
                for field, kind in (("samples", "integer"), ("t", "array"))
            ]
        }
    )

    samples: (
        Annotated[Count, WithJsonSchema({"type": "integer", "minimum": 1, "maximum": Limits.samples})] | None
    ) = Field(None, description="How many samples will be asked.")
    t: Annotated[list[Index], Field(min_length=1, fail_fast=True)] | None = Field(
        None, description="The `t` of each sample."
    )


class AnswerBody(Body):
    step: Index
    use: Use = Field(default_factory=dict, description="What the sample would buy at the prices asked.")


class QuoteBody(Body):
    id: Id
    t: Index | None = None
    progress: Share | None = Field(None, description="Position in the period, for `paced` prices.")


class PurchaseBody(Body):
    id: Id = Field(description="The id of the quote.")
    use: Use
