"""Bodies that carry requests, samples or uses."""

from typing import Annotated

from pydantic import ConfigDict, Field, WithJsonSchema

from api.formats.schemas.fields import Body, Count, Id, Index, Share, Timestamp, Use, Value, at_most
from service.core.limits import Limits
from service.core.request import Option, Request, Sample


class OptionBody(Body):
    id: Id
    value: Value = 0.0
    use: Use = Field(default_factory=dict, description="How much of each resource the option takes.")


class RequestBody(Body):
    options: Annotated[list[OptionBody], Field(fail_fast=True), at_most("options", lambda most: most.options)]
    id: Id | None = Field(None, description="Idempotency key within the period. Made for you if absent.")
    t: Index | None = Field(None, description="Pairs the request with the sample that has the same `t`.")
    progress: Share | None = Field(None, description="Position in the period.")
    period: Count | None = Field(None, description="Refuse a new id unless this is the current period.")

    def to_request(self) -> Request:
        return Request(self._options(), self.id, self.t, self.progress, self.period)

    def _options(self) -> list[Option]:
        return [Option(option.id, option.value, option.use) for option in self.options]


class SampleBody(RequestBody):
    time: Timestamp | None = Field(
        None, description="A timestamp, or seconds since the epoch. The first to the last spans the period."
    )

    def to_request(self) -> Sample:
        return Sample(self._options(), self.id, self.t, self.progress, self.period, self.time)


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
    period: Count | None = Field(None, description="By default the current period, then the one before.")


class SettleBody(ReleaseBody):
    use: Use = Field(description="The actual use, which replaces the estimate.")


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
