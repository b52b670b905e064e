"""What a spec, or the period so far, shows to be wrong. Each warning names its cure."""

import math
from dataclasses import dataclass

import numpy as np

from service.core.arrays import Floats
from service.core.errors import quoted
from service.core.spec import Spec
from service.deciding.views import present_progress
from service.policy.policy import Policy
from storage.balances import Balances

# Fewer requests than this show nothing.
FEWEST_REQUESTS = 50
# Traffic is sparse below this share of what the horizon promises.
SPARSE = 1 / 3
NEARLY_ALL = 0.9
IDLE_SHARE = 0.25
# Spend is off plan if it is out by this factor, and by this many standard deviations.
OFF_PLAN, DEVIATIONS = 1.25, 5.0
# Much use comes back from this share on, which matters once that share of the requests is priced out.
MUCH_RETURNED, OFTEN = 0.25, 0.05

_FIX_HORIZON = "PATCH the horizon to the real count, and train again"


@dataclass(frozen=True)
class Period:
    spec: Spec
    balances: Balances
    policy: Policy
    p: float

    @property
    def progress(self) -> float:
        return min(present_progress(self.balances, self.spec), 1.0)

    @property
    def yardstick(self) -> Floats:
        """What a unit of each resource counts for when they are added up."""
        if self.spec.problem == "load_balancing":
            # By their weights, since the same jobs make more load on slower machines.
            weights = self.policy.histories.posted_prices(self.policy.pairing.samples - 1)
            return np.ones(len(self.spec.resources)) if weights is None else weights
        limit = np.where(np.isfinite(self.spec.upper), self.spec.upper, self.spec.lower)
        shares: Floats = np.divide(1, limit, out=np.zeros(len(limit)), where=limit > 0)
        return shares

    @property
    def is_idle(self) -> bool:
        return bool((self.balances.approximate() <= IDLE_SHARE * self.spec.upper).all())


def of_spec(spec: Spec) -> list[str]:
    if spec.season_days and spec.horizon:
        return ["The horizon is not used: with season_days, the samples say how much traffic a season has."]
    if not spec.window or (spec.retention_seconds or 0) <= spec.window.usual_seconds or spec.named:
        return []
    seconds = spec.window.usual_seconds
    return [
        f"retention_seconds is {spec.retention_seconds:,.10g}, but a decision is dropped when the next period"
        f" ends, after {seconds:,.10g} to {2 * seconds:,.10g} seconds. Settle and retry within one window."
    ]


def shows_anything(spec: Spec, balances: Balances) -> bool:
    if spec.learn and not spec.lower.any():
        return False
    last = balances.last_period
    return max(balances.traffic, last.requests if last else 0) >= FEWEST_REQUESTS


def of_traffic(period: Period) -> list[str]:
    """The first symptom explains those after it, so at most one is told."""
    checks = [_use_comes_back]
    if not (period.policy.is_translated and period.policy.translation.is_endless):
        checks += [_minimums_at_risk, _sparse_last_period, _sparse_so_far, _off_plan, _refusing_on_trust]
    if period.spec.learn:  # it mends the rest by itself, but cannot know when its first period will end
        checks = [check for check in checks if check is _minimums_at_risk]
    return [warning for check in checks if (warning := check(period))][:1]


def _use_comes_back(period: Period) -> str | None:
    counters = period.balances.counters
    share = period.balances.returned / max(counters.accepted, 1)
    if (
        period.policy.expectations
        or share < MUCH_RETURNED
        or counters.priced_out <= OFTEN * counters.requests
    ):
        return None
    other_mode = " in mode 'independent' or 'paced'" if period.spec.mode == "strict" else ""
    return (
        f"About {min(share, 1):.0%} of the accepted use has come back, but the prices take it all for"
        f" spent, and {counters.priced_out / counters.requests:.0%} of the requests were priced out."
        f" Give the samples' options an `outcome` and train again, or set `learn`{other_mode}."
    )


def _minimums_at_risk(period: Period) -> str | None:
    """Minimums are spread over the horizon, so they are missed if fewer requests come."""
    spec, balances, horizon = period.spec, period.balances, period.spec.horizon
    used, last = balances.approximate(), balances.last_period
    owed = (used < spec.lower * (1 - 1e-9)).nonzero()[0]
    if not len(owed):
        return None
    which = f"the min of {quoted(spec.names[owed[0]])}" + f" and {len(owed) - 1:,} more" * (len(owed) > 1)
    if spec.window or balances.counters.progress:
        expected = period.policy.planned_requests(period.progress).arrived * horizon
        is_behind = (used < period.policy.planned_use(period.progress) / OFF_PLAN)[owed].any()
        if not (
            is_behind and balances.traffic < expected - DEVIATIONS * math.sqrt(expected * (1 + 1 / period.p))
        ):
            return None
        return (
            f"{balances.traffic:,} requests have come where a horizon of {horizon:,} expects {expected:,.0f}"
            f" by now, so {which} may be missed. {_FIX_HORIZON}."
        )
    if balances.traffic > horizon:
        told = f"More requests have come than the horizon of {horizon:,}, and {which} is still owed."
    elif not (last and last.requests):
        told = f"Progress goes by the count alone, so {which} will be met only if {horizon:,} requests come."
    elif last.requests < NEARLY_ALL * horizon:
        told = f"The last period had {last.requests:,} requests of {horizon:,}, so {which} may be missed."
    else:
        return None
    return f"{told} In mode 'paced', send each request's `progress` or set a `window`. Or {_FIX_HORIZON}."


def _sparse_last_period(period: Period) -> str | None:
    last, horizon = period.balances.last_period, period.spec.horizon
    if not last or not FEWEST_REQUESTS <= last.requests < SPARSE * horizon:
        return None
    if last.priced_out < last.requests / 2 or period.balances.traffic >= SPARSE * horizon:
        return None
    return (
        f"The last period had {last.requests:,} requests against a horizon of {horizon:,}, and"
        f" {last.priced_out / last.requests:.0%} were priced out to save budget for the rest. {_FIX_HORIZON}."
    )


def _sparse_so_far(period: Period) -> str | None:
    counters, horizon = period.balances.counters, period.spec.horizon
    expected = period.policy.planned_requests(period.progress).arrived * horizon
    if not FEWEST_REQUESTS <= period.balances.traffic < SPARSE * expected:
        return None
    if counters.priced_out <= counters.requests / 2 or not period.is_idle:
        return None
    return (
        f"{counters.requests:,} requests have come where a horizon of {horizon:,} expects {expected:,.0f} by"
        f" now, and {counters.priced_out / counters.requests:.0%} were priced out while the budgets stand"
        f" idle. {_FIX_HORIZON}."
    )


def _off_plan(period: Period) -> str | None:
    spec, progress = period.spec, period.progress
    plan = period.policy.planned_use(progress)
    yardstick = np.where(np.isnan(plan), 0.0, period.yardstick)
    planned, used = float(np.nan_to_num(plan) @ yardstick), float(period.balances.approximate() @ yardstick)
    accepted = period.policy.planned_requests(progress).accepted * spec.horizon
    if period.balances.counters.requests < FEWEST_REQUESTS or not (planned > 0 and accepted > 0):
        return None
    if period.policy.expectations:  # the ledger holds use that the plan expects back
        return None
    ratio = used / planned
    deviation = math.sqrt((1 + 1 / period.p) / accepted)
    if 1 / OFF_PLAN < ratio < OFF_PLAN or abs(math.sqrt(ratio) - 1) < DEVIATIONS * deviation / 2:
        return None
    return (
        f"Use so far is {ratio:.0%} of what the samples planned by now, so they no longer fit the traffic."
        " Train on newer samples and check the horizon, or PATCH learn to true."
    )


def _refusing_on_trust(period: Period) -> str | None:
    """Without a clock or an earlier period, a horizon that is far too large looks like an early hour."""
    spec, balances, counters = period.spec, period.balances, period.balances.counters
    has_history = balances.last_period and balances.last_period.requests >= SPARSE * spec.horizon
    if has_history or spec.window or counters.requests < FEWEST_REQUESTS:
        return None
    is_choosy = period.policy.planned_requests(1.0).accepted <= 1 - NEARLY_ALL
    is_early = counters.requests < SPARSE * spec.horizon
    if (
        not (is_choosy and is_early and period.is_idle)
        or counters.priced_out < NEARLY_ALL * counters.requests
    ):
        return None
    return (
        f"{counters.priced_out / counters.requests:.0%} of the {counters.requests:,} requests so far were"
        f" priced out, and the budgets stand idle. That is right only if about {spec.horizon:,} will come in"
        f" this period. If not, {_FIX_HORIZON}."
    )
