"""Replies, for the OpenAPI document. Contract tests hold the service to them."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from service.core.calendar import Every
from service.core.spec import Algorithm, Clock, Mode, OnExhaustion, Problem, Resets

Reason = Literal["chosen", "fallback", "priced_out", "exhausted", "stopped"]
Amounts = dict[str, float]
Prices = dict[str, float | None]


class ProblemReply(BaseModel):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    code: str = Field(description="A stable name to match on.")
    detail: str = Field(description="What to change, and where.")


class ExpectedOption(BaseModel):
    value: float
    use: Amounts = Field(
        description="Use that comes back counts by how long it is held, beside the usual time."
    )


class Explanation(BaseModel):
    position: int = Field(description="The history of the simulation that served the request.")
    prices: Prices = Field(description="Of the resources that the request uses; null is not on sale.")
    scores: Prices = Field(description="By option: its expected value, minus prices times its expected use.")
    ranking: list[str] = Field(description="The worthwhile options, best first, with ties split.")
    expected: dict[str, ExpectedOption] = Field({}, description="By option: what was priced.")


class Remaining(BaseModel):
    max: float | None
    remaining: float | None = Field(description="With any extra and credit. Null without a `max`.")
    resets_at: datetime | None = Field(description="For a rolling limit, when some use next leaves it.")


class CreditReply(Remaining):
    id: str
    resource: str
    amount: float
    replayed: bool = Field(description="The id had been credited before, and nothing was added now.")


class DecisionReply(BaseModel):
    id: str
    option: str | None = Field(description="Null for a refusal.")
    reason: Reason
    value: float
    use: Amounts = Field(description="What was charged.")
    blocked_by: list[str] = Field(description="The resources that were short.")
    period: int
    policy: int = Field(description="The version of the policy that decided.")
    replayed: bool = Field(description="The id had been decided before, and nothing was charged now.")
    released: bool = Field(False, description="Present in the replay of a decision whose use has gone back.")
    past: list[str] | None = Field(None, description="Present if some of `blocked_by` are dates gone by.")
    expires_at: datetime | None = Field(None, description="Present for a hold.")
    overage: Amounts | None = Field(None, description="Present if forced: how much went past each limit.")
    balances: dict[str, Remaining] | None = Field(None, description="With `detail`: after this decision.")
    retry_after_seconds: float | None = Field(
        None, description="With `detail`, after `exhausted`: until an option fits. Null if none ever will."
    )
    least_value: float | None = Field(
        None, description="With `detail`: the lowest value at which the best option would be worthwhile."
    )
    explain: Explanation | None = None


class Settled(BaseModel):
    use: Amounts
    overage: Amounts
    value: float | None = Field(None, description="Present if it is not the decision's.")


class RecordedReply(DecisionReply):
    settlement: Settled | None = None
    released: bool = False


class HoldsReply(BaseModel):
    decisions: list[RecordedReply]
    next: str | None = Field(description="Pass it as `after` for the next page.")


class PurchaseReply(DecisionReply):
    payment: float


class FailedSlot(BaseModel):
    id: str | None
    line: int | None = Field(None, description="In a stream, the line of input, from 1.")
    error: ProblemReply


class BatchReply(BaseModel):
    decisions: list[DecisionReply | FailedSlot]


class ReleaseReply(BaseModel):
    id: str
    period: int
    use: Amounts
    replayed: bool


class SettleReply(ReleaseReply):
    estimate: Amounts
    overage: Amounts = Field(description="How much of this settlement went past each limit.")
    value: float = Field(0, description="The final value.")


class SettleBatchReply(BaseModel):
    settlements: list[SettleReply | FailedSlot]


class ReleaseBatchReply(BaseModel):
    releases: list[ReleaseReply | FailedSlot]


class Guarantee(BaseModel):
    applies: bool = Field(description="A theorem covers this allocator at its `epsilon`.")
    theorem: str | None
    resource: str | None = Field(description="The one with the smallest budget in units of `max_use`.")
    budget: float | None
    epsilon: float | None = Field(description="The smallest that this budget supports.")
    detail: str


class Check(BaseModel):
    """What the prices that serve gained over first come, first served in a replay of the traffic."""

    gain: float = Field(description="As a share. For load balancing, by how much the makespan was shorter.")
    low: float = Field(description="With `high`, the gain's 90% interval.")
    high: float
    requests: int = Field(description="How many were replayed.")
    price_factor: float = Field(
        description="The fitted prices serve times this. At 0 the allocator only caps."
    )


class TrainingReport(BaseModel):
    version: int
    samples: int
    p: float
    horizon: int | None = Field(None, description="The one that it was trained for.")
    algorithm: Algorithm
    simulated_value: float
    seconds: float
    warnings: list[str]
    guarantee: Guarantee
    check: Check | None = Field(None, description="Null in `strict`, and for a policy that saw no values.")
    check_detail: str | None = Field(None, description="What the check found, in a sentence.")
    spec_digest: str | None = Field(None, description="Of the horizon and limits that it was trained for.")


class TrainingJob(BaseModel):
    id: str
    state: Literal["running", "done", "failed"]
    progress: float
    report: TrainingReport | None
    error: ProblemReply | None


class Balance(BaseModel):
    used: float
    remaining: float | None = Field(description="Never negative; null without a `max`, and for a family.")
    overage: float = Field(0, description="Use above `max`, if there is any.")
    shortfall: float | None = Field(None, description="What is missing from `min`, if there is one.")
    extra: float = Field(0, description="A top-up, which lasts until the next reset.")
    credit: float = Field(0, description="The sum of its credits, which last until the next reset.")
    resets_at: datetime | None = None
    members: int | None = Field(
        None, description="Of a family: how many are in use. Its `used` is their sum."
    )


class Ledger(BaseModel):
    requests: int
    accepted: int = Field(description="Released decisions included.")
    value: float = Field(description="As settled, and released decisions included.")
    stopped: bool
    reasons: dict[Reason, int]
    released: int
    released_value: float
    makespan: float | None = Field(None, description="For load balancing, the largest load.")
    resources: dict[str, Balance]


class ResourceLimits(BaseModel):
    max: float | None = None
    min: float | None = None
    max_use: float | None = None
    resets: Resets = "period"
    rolling_seconds: float | None = None
    start: datetime | None = None


class WindowReply(BaseModel):
    start: datetime
    seconds: float
    every: Every | None = Field(
        None, description="With this, `start` and `seconds` are the present period's."
    )


class AdmissionReply(BaseModel):
    use: dict[str, float | str]
    value: float | str


class AllocatorReply(BaseModel):
    name: str
    problem: Problem
    horizon: int = Field(description="0 while neither the spec nor a training has set it.")
    resources: dict[str, ResourceLimits]
    mode: Mode
    algorithm: Algorithm
    on_exhaustion: OnExhaustion
    epsilon: float
    delta: float
    burn_in: float
    opt_estimate: float | None
    beta: float | None
    seed: int
    window: WindowReply | None
    retention_seconds: float | None
    learn: bool = False
    clock: Clock = "server"
    timezone: str = "UTC"
    season_days: int | None = None
    journal_entries: int = 0
    admission: AdmissionReply | None = None
    now: datetime | None = Field(None, description="Under clock `requests`, the allocator's time.")
    period: int
    policy: TrainingReport | None
    ledger: Ledger
    warnings: list[str] = Field([], description="What the spec, or the traffic so far, shows to be wrong.")


class AllocatorSummary(BaseModel):
    name: str
    problem: Problem
    mode: Mode
    learn: bool = False
    period: int
    policy_version: int | None
    requests: int
    accepted: int
    value: float


class UnreadableAllocator(BaseModel):
    name: str
    error: Literal["damaged", "newer_format"]


class AllocatorList(BaseModel):
    allocators: list[AllocatorSummary | UnreadableAllocator]
    next: str | None = Field(description="Pass it as `after` for the next page.")


class ResourceStatus(Balance):
    name: str
    max: float | None
    min: float | None
    planned: float | None = Field(description="What the simulation had used by this progress.")
    price: float | None
    held: float = Field(0, description="The part of `used` that has not been settled.")
    final: float = Field(0, description="The part that has.")


class ResourcesReply(BaseModel):
    period: int
    progress: float
    resources: list[ResourceStatus]
    next: str | None = Field(None, description="For a family: pass it as `after` for the next page.")


class HistoryEntry(BaseModel):
    position: int
    sample: int = Field(description="Its place among the samples as sent, from 0.")
    t: int | None
    option: str | None = Field(description="The simulation's decision.")
    prices: Prices = Field(description="Of the resources that the sample uses.")
    serves: bool = Field(description="False in the burn-in.")


class HistoryReply(BaseModel):
    policy: int
    samples: int
    history: list[HistoryEntry]
    next: int | None = Field(description="Pass it as `offset` for the next page.")


class QueryReply(BaseModel):
    id: str
    step: int
    sample: int | None = Field(description="Whom to ask: a `t`, or an index below the number of samples.")
    prices: Prices = Field(description="Null is not on sale.")
    done: bool


class QuoteReply(BaseModel):
    id: str
    prices: Prices = Field(description="Null is not on sale.")
    closed: bool
    period: int


class HealthReply(BaseModel):
    status: Literal["ok"]


class ReadinessReply(HealthReply):
    warnings: list[str] = Field(description="Ways in which Redis may evict or lose writes.")
