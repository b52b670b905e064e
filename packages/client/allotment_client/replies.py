"""The service's replies. Amounts are exact, and fields that a newer service adds are ignored."""

from datetime import datetime
from decimal import Decimal
from typing import Any

from msgspec import Struct

Amounts = dict[str, Decimal]
Prices = dict[str, float | None]

OUTAGE = "outage"  # the reason of an answer that the client gave, because the service could not


class ApiError(Exception):
    """A call that failed. `code` is the stable name to match on, and `detail` says what to change.

    `status` is None where no answer came. `ids` are those of the requests that the call carried: a request
    whose answer was lost may have been charged, and can be sent again or looked up by its id.
    """

    def __init__(self, code: str, detail: str, status: int | None = None, ids: tuple[str, ...] = ()) -> None:
        super().__init__(code, detail, status, ids)
        self.code, self.detail, self.status, self.ids = code, detail, status, ids

    def __str__(self) -> str:
        return f"{self.code}: {self.detail}"


class Problem(Struct):
    status: int
    code: str
    detail: str

    def exception(self, ids: tuple[str, ...] = ()) -> ApiError:
        return ApiError(self.code, self.detail, self.status, ids)


class Expected(Struct):
    value: float
    use: dict[str, float]


class Explanation(Struct):
    position: int
    prices: Prices
    scores: Prices
    ranking: list[str]
    expected: dict[str, Expected] = {}


class Remaining(Struct):
    max: Decimal | None
    remaining: Decimal | None
    resets_at: datetime | None


class Credit(Remaining):
    id: str
    resource: str
    amount: Decimal
    replayed: bool


class _Additions(Struct, kw_only=True):
    released: bool = False  # its use has gone back, so this replay is no acceptance
    past: list[str] | None = None  # those of `blocked_by` that are dates gone by
    expires_at: datetime | None = None  # of a hold
    overage: Amounts | None = None  # if it was forced
    # With `detail`:
    balances: dict[str, Remaining] | None = None
    retry_after_seconds: float | None = None
    least_value: float | None = None


class Decision(_Additions, omit_defaults=True):
    id: str
    option: str | None
    reason: str
    value: float
    use: Amounts
    blocked_by: list[str]
    period: int
    policy: int
    replayed: bool
    explain: Explanation | None = None

    @property
    def let_through(self) -> bool:
        """Its option comes from `on_outage="allow"`, and no budget was asked."""
        return self.reason == OUTAGE and self.option is not None


class Admission(Struct):
    admitted: bool
    id: str
    reason: str
    retry_after_seconds: float | None = None

    @property
    def let_through(self) -> bool:
        return self.reason == OUTAGE and self.admitted


class Settled(Struct):
    use: Amounts
    overage: Amounts
    value: float | None = None  # if it is not the decision's


class RecordedDecision(Decision):
    settlement: Settled | None = None


class Holds(Struct):
    decisions: list[RecordedDecision]
    next: str | None


class Purchase(Decision, kw_only=True):
    payment: float


class Release(Struct):
    id: str
    period: int
    use: Amounts
    replayed: bool


class Settlement(Release):
    estimate: Amounts
    overage: Amounts
    value: float | None = None


class Guarantee(Struct):
    applies: bool
    theorem: str | None
    resource: str | None
    budget: float | None
    epsilon: float | None
    detail: str


class Check(Struct):
    """What the prices gained over first come, first served in a replay, as a share, with its 90% interval."""

    gain: float
    low: float
    high: float
    requests: int
    price_factor: float


class TrainingReport(Struct):
    version: int
    samples: int
    p: float
    algorithm: str
    simulated_value: float
    seconds: float
    warnings: list[str]
    guarantee: Guarantee
    horizon: int | None = None
    spec_digest: str | None = None
    check: Check | None = None
    check_detail: str | None = None


class Training(Struct):
    id: str
    state: str
    progress: float
    report: TrainingReport | None
    error: Problem | None


class Balance(Struct, kw_only=True, omit_defaults=True):
    used: Decimal
    remaining: Decimal | None
    overage: Decimal | None = None
    shortfall: Decimal | None = None
    extra: Decimal | None = None
    resets_at: datetime | None = None
    members: int | None = None
    credit: Decimal | None = None


class Ledger(Struct, kw_only=True, omit_defaults=True):
    requests: int
    accepted: int
    value: float
    stopped: bool
    reasons: dict[str, int]
    released: int
    released_value: float
    makespan: float | None = None
    resources: dict[str, Balance]


class ResourceLimits(Struct, omit_defaults=True):
    max: Decimal | None = None
    min: Decimal | None = None
    max_use: Decimal | None = None
    resets: str = "period"
    rolling_seconds: float | None = None
    start: datetime | None = None


class Window(Struct, omit_defaults=True):
    start: datetime
    seconds: float
    every: str | None = None


class Allocator(Struct):
    name: str
    problem: str
    horizon: int
    resources: dict[str, ResourceLimits]
    mode: str
    algorithm: str
    on_exhaustion: str
    epsilon: float
    delta: float
    burn_in: float
    opt_estimate: float | None
    beta: float | None
    seed: int
    window: Window | None
    retention_seconds: float | None
    period: int
    policy: TrainingReport | None
    ledger: Ledger
    warnings: list[str] = []
    learn: bool = False
    clock: str = "server"
    timezone: str = "UTC"
    season_days: int | None = None
    now: datetime | None = None
    journal_entries: int = 0
    admission: dict[str, Any] | None = None


class Summary(Struct):
    """One that the service cannot read has only its `name` and an `error`."""

    name: str
    problem: str | None = None
    mode: str | None = None
    period: int | None = None
    policy_version: int | None = None
    requests: int | None = None
    accepted: int | None = None
    value: float | None = None
    error: str | None = None
    learn: bool | None = None


class AllocatorPage(Struct):
    allocators: list[Summary]
    next: str | None


class ResourceStatus(Balance):
    name: str
    max: Decimal | None
    min: Decimal | None
    planned: float | None
    price: float | None
    held: Decimal | None = None
    final: Decimal | None = None


class Resources(Struct):
    period: int
    progress: float
    resources: list[ResourceStatus]
    next: str | None = None


class HistoryEntry(Struct):
    position: int
    sample: int
    t: int | None
    option: str | None
    prices: Prices
    serves: bool


class HistoryPage(Struct):
    policy: int
    samples: int
    history: list[HistoryEntry]
    next: int | None


class UsageSpan(Struct):
    start: datetime
    reasons: dict[str, int]
    value: float
    use: Amounts


class Usage(Struct):
    usage: list[UsageSpan]


class Event(Struct, omit_defaults=True):
    kind: str
    id: str | None
    time: datetime
    change: Amounts
    key: str | None
    cursor: str
    period: int
    # Of its decision:
    option: str | None = None
    reason: str | None = None
    value: float | None = None
    value_change: float | None = None
    decided_at: datetime | None = None
    replaces: str | None = None
    amends: str | None = None
    # Of a credit:
    resource: str | None = None
    amount: Decimal | None = None
    update: dict[str, Any] | None = None


class Events(Struct):
    events: list[Event]
    next: str


class Drift(Struct):
    """Each is live over forecast, or None where the traffic does not tell."""

    traffic: float | None
    value: float | None
    use: float | None


class Refit(Struct):
    period: int
    progress: float
    requests: int
    live_share: float | None
    drift: Drift
    policy: int | None


class Learning(Struct):
    refitting: bool
    refits: int
    failures: int
    kept: int
    kept_bytes: int
    live_share: float
    drift: Drift
    history: list[Refit]
    check: Check | None = None


class Query(Struct):
    id: str
    step: int
    sample: int | None
    prices: Prices
    done: bool


class Quote(Struct):
    id: str
    prices: Prices
    closed: bool
    period: int


class Readiness(Struct):
    status: str
    warnings: list[str]
