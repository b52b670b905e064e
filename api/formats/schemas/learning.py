"""The reply about learning."""

from pydantic import BaseModel, Field

from api.formats.schemas.replies import Check


class Drift(BaseModel):
    """Each is live over forecast, or null where the traffic does not tell."""

    traffic: float | None
    value: float | None
    use: float | None


class RefitEntry(BaseModel):
    period: int
    progress: float
    requests: int = Field(description="Of its period, by then; 0 for the training that opens a period.")
    live_share: float | None = Field(description="Null if there was no live traffic to learn from.")
    drift: Drift
    policy: int | None = Field(description="The version that it published; null if the old one stayed.")


class LearningReply(BaseModel):
    refitting: bool = Field(description="True from the commit that makes a refit due until it has ended.")
    refits: int
    failures: int = Field(description="Failed attempts since the last refit that ended well.")
    kept: int = Field(description="How many live requests are kept.")
    kept_bytes: int
    live_share: float = Field(description="The weight of live traffic in the latest forecast.")
    drift: Drift
    check: Check | None = Field(None, description="Of the policy that serves. Null until there is one.")
    history: list[RefitEntry] = Field(description="The latest refits, oldest first.")
