"""The replies about usage and the journal."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from api.formats.schemas.replies import Amounts, Reason


class UsageSpan(BaseModel):
    start: datetime = Field(description="Of the local hour, day or month.")
    reasons: dict[Reason, int] = Field(description="How many decisions it had, by reason.")
    value: float = Field(
        description="Of its decisions as they stand now: settled, or less what was released."
    )
    use: Amounts = Field(description="Likewise, by resource. A family has its total, as `user:*`.")


class UsageReply(BaseModel):
    usage: list[UsageSpan] = Field(description="The spans that had traffic, oldest first.")


class JournalEvent(BaseModel):
    kind: Literal["decision", "settlement", "release", "expiry", "credit", "update"]
    id: str | None = Field(description="The decision's or the credit's. Null for an update.")
    time: datetime = Field(description="By the allocator's clock.")
    change: Amounts = Field(description="What it did to each resource's and member's use.")
    key: str | None = Field(description="The name of the caller's key, if it has one.")
    cursor: str = Field(description="Pass it as `after` to go on from this event.")
    period: int
    option: str | None = Field(None, description="This and the next four are of the event's decision.")
    reason: Reason | None = None
    value: float | None = Field(None, description="As it stands after this event.")
    value_change: float | None = None
    decided_at: datetime | None = None
    replaces: str | None = Field(None, description="Present if `change` also gives that decision's use back.")
    amends: str | None = Field(None, description="Likewise.")
    resource: str | None = Field(None, description="Of a credit.")
    amount: float | None = Field(None, description="Of a credit.")
    update: dict[str, Any] | None = Field(None, description="The body of a PATCH, or of a new period.")


class EventsReply(BaseModel):
    events: list[JournalEvent] = Field(description="In order. Empty at the journal's end.")
    next: str = Field(description="Pass it as `after` for what follows, also at the end.")
