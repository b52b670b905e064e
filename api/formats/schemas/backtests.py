"""The reply to a backtest."""

from typing import Literal

from pydantic import BaseModel, Field

from service.core.spec import Problem


class BacktestResource(BaseModel):
    """Amounts are summed over the periods."""

    used: float
    unused: float | None = Field(description="What was left of `max`; null where there is none.")
    occupancy: float | None = Field(
        None, description="Of a rented resource: the share of `max` that was in use, as a mean over time."
    )
    overspent: float = Field(description="Use above `max`, which only `on_exhaustion: exceed` allows.")
    undelivered: float = Field(description="What was missing from `min`.")
    ran_out_at: list[float | None] = Field(
        description="For each period, the progress at which less was left than a median use; else null."
    )


class BacktestResult(BaseModel):
    objective: float = Field(description="The value, or for load balancing the makespan.")
    ratio: float | None = Field(description="The objective over the optimum; null where that means nothing.")
    tuned_step: float | None = Field(
        description="A rival's step size, chosen in hindsight on these requests."
    )
    accepted: int
    unserved: int = Field(description="Requests that the problem says must be served, and were not.")
    unused_share: float = Field(description="The mean, over the resources with a `max`, of the share left.")
    undelivered_share: float = Field(description="The undelivered share of all `min` amounts.")
    warnings: list[str] = Field(description="From a mode's training.")
    resources: dict[str, BacktestResource]


class BacktestGain(BaseModel):
    """As shares of what `greedy` achieved. Positive is better, for makespans too."""

    share: float
    low: float = Field(description="The lower end of its 90% interval.")
    high: float = Field(description="The upper end of its 90% interval.")


class BacktestChange(BaseModel):
    amount: float = Field(description="The limit that was tried.")
    change: float | None = Field(description="Of the optimum; null if no plan could then meet the limits.")
    share: float | None = Field(description="That change, over the optimum.")


class BacktestWhatIf(BaseModel):
    resource: str
    limit: Literal["max", "min"]
    amount: float = Field(description="The limit as it is.")
    more: BacktestChange = Field(description="With a tenth more.")
    less: BacktestChange = Field(description="With a tenth less.")


class BacktestReply(BaseModel):
    verdict: str = Field("", description="What the best mode earns over first come, first served.")
    best: str | None = Field(None, description="That mode's name among the results.")
    call: Literal["gain", "loss", "trade", "too_close", "no_shortage"] | None = Field(
        None, description="The verdict in one word; null unless a mode and `greedy` ran."
    )
    gain: BacktestGain | None = Field(None, description="Of the mode in `best` over `greedy`.")
    what_if: list[BacktestWhatIf] = Field([], description="For the limits that bind most, tightest first.")
    problem: Problem
    seed: int
    samples: int
    periods: int
    requests: int
    optimum: float = Field(description="The best objective in hindsight, where requests may be split.")
    optimum_kind: Literal["exact", "bound"] = Field(
        description="No plan beats a bound, and none may reach it."
    )
    infeasible: bool = Field(description="No plan can serve every request within the limits.")
    results: dict[str, BacktestResult] = Field(description="By mode or rival.")
    skipped: dict[str, str] = Field(description="Why a mode was not run.")
    warnings: list[str]
